//! The elements that are open. An end tag closes the nearest of its name, and all inside that.

use foldhash::HashMap;
use lol_html::LocalName;

/// This many of the outermost are searched one by one. The names of deeper ones are counted, or
/// stray end tags in a deep page would take quadratic time.
const SHALLOW: usize = 32;

pub struct OpenElements<T> {
    stack: Vec<(LocalName<'static>, T)>,
    deep: HashMap<LocalName<'static>, usize>,
}

impl<T> OpenElements<T> {
    pub fn new() -> Self {
        Self {
            stack: Vec::with_capacity(SHALLOW),
            deep: HashMap::default(),
        }
    }

    pub fn open(&mut self, name: LocalName<'static>, value: T) {
        if self.stack.len() >= SHALLOW {
            *self.deep.entry(name.clone()).or_default() += 1;
        }
        self.stack.push((name, value));
    }

    /// Hands over the values of the elements that an end tag closes, innermost first.
    pub fn close(&mut self, name: &LocalName, mut closed: impl FnMut(T)) {
        let is_deep = self.stack.len() > SHALLOW && self.deep.get(name).is_some_and(|n| *n > 0);
        let reach = if is_deep { usize::MAX } else { SHALLOW };
        let Some(depth) = self
            .stack
            .iter()
            .take(reach)
            .rposition(|(own, _)| own == name)
        else {
            return;
        };
        while self.stack.len() > depth
            && let Some((name, value)) = self.stack.pop()
        {
            if self.stack.len() >= SHALLOW
                && let Some(count) = self.deep.get_mut(&name)
            {
                *count -= 1;
            }
            closed(value);
        }
    }
}
