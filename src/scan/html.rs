//! Streams a page through lol_html, and hands its elements and text to [`Page`]. No tree is built,
//! and the rewriter's output is discarded.
//!
//! Pages are parsed as by a browser with scripts enabled, so `<noscript>` holds only text.

use std::sync::Arc;

use lol_html::send::{Element, HtmlRewriter, Settings};
use lol_html::{HandlerResult, MemorySettings, element, end_tag, text};
use parking_lot::Mutex;

use super::collector::Collector;
use super::document::MAX_PAGE_BYTES;
use super::page::Page;
use crate::links::Links;

/// The most elements read of a page: about what real markup has at the size limit. Scanning time
/// grows with the number of elements, and a page can consist of nothing else.
pub const MAX_ELEMENTS: usize = 100_000;

/// The parser buffers an unfinished tag, which an image in a `data:` URL can make as large as the
/// page. It also keeps a stack of open elements, and in markup that omits end tags, as `<li>` may,
/// nearly every element stays on it. The limit leaves room for both.
const MAX_PARSER_BYTES: usize = MAX_PAGE_BYTES + 160 * MAX_ELEMENTS;

pub struct HtmlReader {
    /// `None` after an error, since the rewriter panics if it is used again.
    rewriter: Option<Rewriter>,
    /// Shared with the rewriter's handlers, which must be `Send`.
    page: Arc<Mutex<Page>>,
}

type Rewriter = HtmlRewriter<'static, fn(&[u8])>;

impl HtmlReader {
    pub fn new(collector: Collector) -> Self {
        let page = Arc::new(Mutex::new(Page::new(collector)));
        let rewriter = Some(rewriter(&page));
        Self { rewriter, page }
    }

    pub fn write(&mut self, text: &str) {
        self.rewriter
            .take_if(|rewriter| rewriter.write(text.as_bytes()).is_err());
    }

    pub fn finish(self) -> Links {
        if let Some(rewriter) = self.rewriter {
            // The links that were found before an error are kept.
            rewriter.end().ok();
        }
        self.page.lock().finish()
    }
}

fn rewriter(page: &Arc<Mutex<Page>>) -> Rewriter {
    let [for_elements, for_links, for_styles] = [(); 3].map(|()| Arc::clone(page));
    let mut elements = 0;
    let memory = MemorySettings::new().with_max_allowed_memory_usage(MAX_PARSER_BYTES);
    let settings = Settings::new_send()
        .with_strict(false)
        .with_memory_settings(memory)
        .append_element_content_handler(element!("*", move |element| {
            elements += 1;
            if elements > MAX_ELEMENTS {
                return Err("too many elements".into());
            }
            read_element(&for_elements, element)
        }))
        .append_element_content_handler(text!("a", move |text| {
            for_links.lock().add_link_text(text.as_str());
            Ok(())
        }))
        .append_element_content_handler(text!("style", move |text| {
            for_styles.lock().add_style(text);
            Ok(())
        }));
    HtmlRewriter::new(settings, |_| {})
}

fn read_element(page: &Arc<Mutex<Page>>, element: &mut Element) -> HandlerResult {
    let Some(open) = page.lock().start(element) else {
        return Ok(());
    };
    let page = Arc::clone(page);
    element.on_end_tag(end_tag!(move |_| {
        page.lock().end(open);
        Ok(())
    }))
}
