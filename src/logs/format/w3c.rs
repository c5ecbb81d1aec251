//! The W3C extended format, whose `#Fields` line names the columns: IIS's and CloudFront's.

use percent_encoding::percent_decode_str;

use super::named::{Field, Fields, Name};
use super::words::words;
use super::{Fault, Format, Parsed};

#[derive(Default)]
pub struct Header {
    columns: Vec<Option<Name>>,
    day: String,
}

impl Header {
    pub fn note(&mut self, directive: &str) {
        let (name, value) = directive.split_once(':').unwrap_or_default();
        let mut values = value.split_ascii_whitespace();
        if name.eq_ignore_ascii_case("fields") {
            self.columns = values.map(Name::find).collect();
        } else if name.eq_ignore_ascii_case("date") {
            self.day = values.next().unwrap_or_default().into();
        }
    }

    pub fn parse<'a>(&self, text: &'a str) -> Parsed<'a> {
        if self.columns.is_empty() {
            return None;
        }
        let tabbed = text.contains('\t');
        let values: Vec<_> = if tabbed {
            text.split('\t').map(|v| v.trim_matches('"')).collect()
        } else {
            words(text).map(|word| word.text).collect()
        };
        if values.len() != self.columns.len() {
            return Some(Err(Fault::Columns));
        }
        let mut fields = Fields::default();
        for (name, value) in self.columns.iter().zip(values) {
            // For a blank, CloudFront writes `%20` and IIS `+`.
            match *name {
                Some(
                    name @ Name(
                        Field::Agent | Field::ForwardedFor | Field::Cookie | Field::ContentType,
                        ..,
                    ),
                ) if tabbed => {
                    fields.set(name, percent_decode_str(value).decode_utf8_lossy());
                }
                Some(name @ Name(Field::Agent | Field::Cookie, ..)) => {
                    fields.set(name, value.replace('+', " ").into());
                }
                Some(name) => fields.set(name, value.into()),
                None => {}
            }
        }
        Some(fields.into_line(&self.day).map(|line| (Format::W3c, line)))
    }
}
