//! Feeds a page's tags and text to `page` as they stream past. No tree is built.
//!
//! lol_html's tokenizer is driven without its rewriter, whose selector matching and output take
//! longer than all the rest. lol_html promises no stability for that interface, so its version is
//! pinned. Pages are read as by a browser with scripts on, so `<noscript>` is text.

use std::sync::Arc;

use lol_html::errors::RewritingError;
use lol_html::html_content::{DocumentEnd, StartTag};
use lol_html::{
    AsciiCompatibleEncoding, LocalName, Namespace, SharedMemoryLimiter, StartTagHandlingResult,
    Token, TokenCaptureFlags as Capture, TransformController, TransformStream,
    TransformStreamSettings,
};
use parking_lot::Mutex;

use super::collector::Collector;
use super::name::{Name, is_void};
use super::open::OpenElements;
use super::page::{Ending, Page};
use super::skim::{Pace, skimmable};
use super::tag::{Tag, Window};
use crate::links::Links;

/// What the parser may hold of one unfinished tag. An image written into its tag as a `data:` URL
/// is the usual large case.
const MAX_PARSER_BYTES: usize = 4 << 20;
const USUAL_TAG_BYTES: usize = 1 << 10;

/// Elements read of a page: about what real markup has at the limit of bytes. Time goes by the
/// element, and a page can be made of nothing else.
pub const MAX_ELEMENTS: usize = 100_000;

type Parser = TransformStream<Listener, fn(&[u8])>;

/// The parser never gives access to its listener.
struct Shared {
    reading: Mutex<(Page, Window)>,
    pace: Pace,
}

pub struct HtmlReader {
    /// `None` after an error, since the parser must not be used again.
    parser: Option<Parser>,
    shared: Arc<Shared>,
}

impl HtmlReader {
    pub fn new(collector: Collector) -> Self {
        let shared = Arc::new(Shared {
            reading: Mutex::new((Page::new(collector), Window::default())),
            pace: Pace::default(),
        });
        let parser = Parser::new(TransformStreamSettings {
            transform_controller: Listener {
                shared: Arc::clone(&shared),
                open: OpenElements::new(),
                starting: None,
                elements: 0,
                with_text: 0,
            },
            output_sink: |_| {},
            preallocated_parsing_buffer_size: USUAL_TAG_BYTES,
            memory_limiter: SharedMemoryLimiter::new(MAX_PARSER_BYTES),
            encoding: AsciiCompatibleEncoding::utf_8(),
            next_encoding: Arc::default(),
            strict: false,
            graceful_bail_out_on_memory_limit_exceeded: false,
            graceful_bail_out_on_content_handler_error: false,
        });
        Self {
            parser: Some(parser),
            shared,
        }
    }

    pub fn write(&mut self, text: &str) {
        self.shared.reading.lock().1.advance(text);
        let (skimmed, rest) = text.as_bytes().split_at(skimmable(text.as_bytes()));
        for (bytes, skimming) in [(skimmed, true), (rest, false)] {
            self.shared.pace.begin(skimming);
            self.parser
                .take_if(|parser| !bytes.is_empty() && parser.write(bytes).is_err());
        }
    }

    pub fn finish(self) -> Links {
        if let Some(mut parser) = self.parser {
            parser.end().ok();
        }
        self.shared.reading.lock().0.finish()
    }
}

struct Listener {
    shared: Arc<Shared>,
    open: OpenElements<Open>,
    /// A start tag's name comes ahead of its token.
    starting: Option<(LocalName<'static>, Name, Namespace)>,
    elements: usize,
    /// How many of the open elements have text that is read.
    with_text: usize,
}

#[derive(Default)]
struct Open {
    ending: Option<Ending>,
    has_text: bool,
}

impl Listener {
    fn start(&mut self, token: &StartTag) {
        let Some((local, name, namespace)) = self.starting.take() else {
            return;
        };
        let has_content = match namespace {
            Namespace::Html => !is_void(&local),
            Namespace::Svg | Namespace::MathML => !token.self_closing(),
        };
        let (page, window) = &mut *self.shared.reading.lock();
        let ending = page.start(name, Tag::new(token, window), has_content);
        if has_content {
            let has_text = Page::reads_text_of(name);
            self.with_text += usize::from(has_text);
            self.open.open(local, Open { ending, has_text });
        }
    }

    fn text(&self) -> Capture {
        if self.with_text > 0 {
            Capture::TEXT
        } else {
            Capture::empty()
        }
    }
}

impl TransformController for Listener {
    fn initial_capture_flags(&self) -> Capture {
        Capture::empty()
    }

    fn handle_start_tag(
        &mut self,
        local: LocalName,
        namespace: Namespace,
    ) -> StartTagHandlingResult<Self> {
        self.elements += 1;
        let name = Name::of(&local);
        let may_skim = self.shared.pace.next_tag();
        if may_skim
            && name == Name::Other
            && namespace == Namespace::Html
            && self.elements <= MAX_ELEMENTS
        {
            if !is_void(&local) {
                self.open.open(local.into_owned(), Open::default());
            }
            return Ok(self.text());
        }
        self.starting = Some((local.into_owned(), name, namespace));
        let mut capture = Capture::NEXT_START_TAG;
        capture.set(Capture::TEXT, Page::reads_text_of(name));
        Ok(capture | self.text())
    }

    fn handle_end_tag(&mut self, name: LocalName) -> Capture {
        self.open.close(&name, |open| {
            self.with_text -= usize::from(open.has_text);
            if let Some(ending) = open.ending {
                self.shared.reading.lock().0.end(ending);
            }
        });
        self.text()
    }

    fn handle_token(&mut self, token: &mut Token) -> Result<(), RewritingError> {
        match token {
            Token::StartTag(_) if self.elements > MAX_ELEMENTS => {
                return Err(RewritingError::ContentHandlerError(
                    "too many elements".into(),
                ));
            }
            Token::StartTag(token) => self.start(token),
            Token::TextChunk(chunk) => self.shared.reading.lock().0.text(chunk),
            _ => {}
        }
        Ok(())
    }

    fn handle_end(&mut self, _: &mut DocumentEnd) -> Result<(), RewritingError> {
        Ok(())
    }

    fn should_emit_content(&self) -> bool {
        false
    }
}
