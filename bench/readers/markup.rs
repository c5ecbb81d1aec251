//! What a reader and a browser see in a page. This shares no code with Foresail's scanner, so a
//! link that the scanner misses is still clicked.

use std::cell::RefCell;

use cssparser::{Parser, ParserInput, Token};
use lol_html::html_content::Element;
use lol_html::{HtmlRewriter, Settings, element, text};

use foresail::bench::trial::AssetKind;

/// References are as written, with character references decoded.
#[derive(Default)]
pub struct Markup {
    pub base: Option<String>,
    pub rel_next: Vec<String>,
    pub anchors: Vec<Anchor>,
    pub assets: Vec<(String, AssetKind)>,
}

pub struct Anchor {
    pub href: String,
    pub text: String,
}

impl Markup {
    pub fn read(html: &[u8]) -> anyhow::Result<Self> {
        let markup = RefCell::new(Self::default());
        let settings = Settings::new()
            .append_element_content_handler(element!(
                "a, link, base, img, script, object",
                |element| {
                    markup.borrow_mut().note(element);
                    Ok(())
                }
            ))
            .append_element_content_handler(text!("a[href]", |text| {
                if let Some(anchor) = markup.borrow_mut().anchors.last_mut() {
                    anchor.text += text.as_str();
                }
                Ok(())
            }));
        rewrite(html, settings)?;
        Ok(markup.into_inner())
    }

    fn note(&mut self, element: &Element) {
        let tag = element.tag_name();
        let attribute = match tag.as_str() {
            "a" | "link" | "base" => "href",
            "img" | "script" => "src",
            "object" => "data",
            _ => return,
        };
        let Some(value) = element.get_attribute(attribute) else {
            return;
        };
        let href = htmlize::unescape_attribute(value).into_owned();
        let rel = rel(element);
        let is = |word: &str| rel.iter().any(|token| token == word);
        if is("next") {
            self.rel_next.push(href.clone());
        }
        match tag.as_str() {
            "a" => self.anchors.push(Anchor {
                href,
                text: String::new(),
            }),
            "base" if self.base.is_none() => self.base = Some(href),
            "link" if is("stylesheet") => self.assets.push((href, AssetKind::Style)),
            "link" if is("icon") => self.assets.push((href, AssetKind::Image)),
            "img" | "object" => self.assets.push((href, AssetKind::Image)),
            "script" => self.assets.push((href, AssetKind::Script)),
            _ => {}
        }
    }
}

/// Takes `next` and `prev` out of every `rel`. A `<link>` that said nothing else goes altogether.
pub fn strip_rel(html: &[u8]) -> anyhow::Result<Vec<u8>> {
    let handler = element!("a[rel], link[rel]", |element| {
        let (hints, others): (Vec<_>, Vec<_>) = rel(element)
            .into_iter()
            .partition(|token| matches!(token.as_str(), "next" | "prev" | "previous"));
        if hints.is_empty() {
            return Ok(());
        }
        if !others.is_empty() {
            element.set_attribute("rel", &others.join(" "))?;
        } else if element.tag_name() == "link" {
            element.remove();
        } else {
            element.remove_attribute("rel");
        }
        Ok(())
    });
    rewrite(
        html,
        Settings::new().append_element_content_handler(handler),
    )
}

/// The stylesheets that a stylesheet imports.
pub fn imports(css: &[u8]) -> Vec<String> {
    let css = String::from_utf8_lossy(css);
    let mut input = ParserInput::new(&css);
    let mut parser = Parser::new(&mut input);
    let mut imports = Vec::new();
    while let Ok(token) = parser.next() {
        if matches!(token, Token::AtKeyword(name) if name.eq_ignore_ascii_case("import"))
            && let Ok(href) = parser.expect_url_or_string()
        {
            imports.push(href.to_string());
        }
    }
    imports
}

fn rel(element: &Element) -> Vec<String> {
    let rel = element.get_attribute("rel").unwrap_or_default();
    rel.split_whitespace().map(str::to_lowercase).collect()
}

fn rewrite(html: &[u8], settings: Settings) -> anyhow::Result<Vec<u8>> {
    let mut output = Vec::new();
    let mut rewriter = HtmlRewriter::new(settings.with_strict(false), |chunk: &[u8]| {
        output.extend_from_slice(chunk);
    });
    rewriter.write(html)?;
    rewriter.end()?;
    Ok(output)
}
