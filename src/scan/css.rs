//! The imports, fonts and images that CSS names, in a stylesheet, `<style>` or `style=`.

use cssparser::{ParseError, Parser, ParserInput, Token};

use super::collector::Collector;
use crate::links::AssetKind;

/// Bytes read of one stylesheet, which is held whole to be parsed. The largest frameworks fit.
pub const MAX_STYLE_BYTES: usize = 1 << 20;

/// Deeper blocks are skipped, which bounds the recursion.
const MAX_DEPTH: usize = 16;

#[derive(Clone, Copy)]
struct Context {
    /// The kind of asset that a URL names here. `None` in the prelude of `@namespace` or
    /// `@supports`.
    kind: Option<AssetKind>,
    /// Whether a bare string is a URL.
    strings: bool,
}

impl Context {
    const fn new(kind: Option<AssetKind>, strings: bool) -> Self {
        Self { kind, strings }
    }
}

pub fn read(css: &str, collector: &mut Collector) {
    let mut input = ParserInput::new(css);
    let context = Context::new(Some(AssetKind::Image), false);
    read_block(&mut Parser::new(&mut input), context, 0, collector);
}

fn read_block(parser: &mut Parser, block: Context, depth: usize, collector: &mut Collector) {
    // The contexts for the next token, and for the inside of the next pair of braces.
    let (mut here, mut in_braces) = (block, block);
    while let Ok(token) = parser.next() {
        let inner = match token {
            Token::AtKeyword(name) => {
                let import = depth == 0 && name.eq_ignore_ascii_case("import");
                here = Context::new(import.then_some(AssetKind::Style), import);
                if name.eq_ignore_ascii_case("font-face") {
                    in_braces.kind = Some(AssetKind::Font);
                }
                continue;
            }
            Token::Semicolon => {
                (here, in_braces) = (block, block);
                continue;
            }
            Token::UnquotedUrl(url) => {
                found(url, here, collector);
                continue;
            }
            Token::QuotedString(url) if here.strings => {
                found(url, here, collector);
                continue;
            }
            Token::CurlyBracketBlock => {
                here = block;
                std::mem::replace(&mut in_braces, block)
            }
            Token::Function(name) if takes_url(name) => Context::new(here.kind, true),
            Token::Function(_) if here.kind != Some(AssetKind::Style) => {
                Context::new(here.kind, false)
            }
            _ => continue,
        };
        if depth < MAX_DEPTH {
            // This cannot fail, since the block is read to its end.
            let _ = parser.parse_nested_block(|parser| {
                read_block(parser, inner, depth + 1, collector);
                Ok::<(), ParseError<'_, ()>>(())
            });
        }
    }
}

fn takes_url(function: &str) -> bool {
    let names = ["url", "image-set", "-webkit-image-set"];
    names.iter().any(|name| function.eq_ignore_ascii_case(name))
}

fn found(url: &str, context: Context, collector: &mut Collector) {
    if let Some(kind) = context.kind {
        collector.asset(url, kind, kind != AssetKind::Style);
    }
}
