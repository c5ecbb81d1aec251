//! What the targets in `fuzz/` call, and the helpers that they share.
//!
//! Each function stands beside the reader that it exercises, in a module named `fuzz`. It takes any
//! bytes, and panics if the reader does or if its result breaks a rule.

pub use crate::cache::disk::fuzz::disk_entries;
pub use crate::cache::fuzz::directives;
pub use crate::config::fuzz::yaml;
pub use crate::connection::fuzz::requests;
pub use crate::fleet::fuzz::redis_values;
pub use crate::logs::fuzz::logs;
pub use crate::origin::fuzz::status_pages;
pub use crate::prefetch::saved_model;
pub use crate::prefetch::sitemaps;
pub use crate::proxy::purges;
pub use crate::scan::fuzz::scanner;
pub use crate::server::fuzz::fast_path;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::cache::Key;
use crate::config::Keying;

/// What comes before and after the first empty line.
pub(crate) fn halves(data: &[u8]) -> (&[u8], &[u8]) {
    memchr::memmem::find(data, b"\n\n").map_or((data, &[]), |at| (&data[..at], &data[at + 2..]))
}

/// The lines that are valid header fields.
pub(crate) fn fields(text: &[u8]) -> HeaderMap {
    let field = |line: &[u8]| {
        let (name, value) = line.split_at(memchr::memchr(b':', line)?);
        let value = HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?;
        Some((HeaderName::from_bytes(name).ok()?, value))
    };
    text.split(|byte| *byte == b'\n')
        .filter_map(field)
        .take(200)
        .collect()
}

pub(crate) fn key(target: &str, request: &HeaderMap) -> Key {
    Key::new(
        "site".into(),
        false,
        "site.test".into(),
        target.into(),
        request,
        &Keying::default(),
    )
}

/// Runs a future that needs no other thread.
#[expect(clippy::unwrap_used, reason = "a target fails by panicking")]
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    thread_local! {
        static RUNTIME: tokio::runtime::Runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    }
    RUNTIME.with(|runtime| runtime.block_on(future))
}

#[cfg(test)]
mod tests {
    /// A test for each target, which runs its seeds. Those include every input that has ever failed.
    macro_rules! seeds {
        ($($target:ident)+) => {$(
            #[test]
            fn $target() {
                let seeds = concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds/", stringify!($target));
                for seed in std::fs::read_dir(seeds).unwrap() {
                    let path = seed.unwrap().path();
                    println!("{}", path.display());
                    super::$target(&std::fs::read(path).unwrap());
                }
            }
        )+};
    }

    seeds!(directives disk_entries fast_path logs purges redis_values requests saved_model scanner sitemaps status_pages yaml);
}
