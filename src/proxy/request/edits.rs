//! The operator's rules for changing the headers of requests and responses.

use http::{HeaderName, HeaderValue};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};

use super::reading::Request;
use crate::config::{Edits, Headers};

impl Request {
    pub fn edit_request(&self, head: &mut RequestHeader) -> Result<()> {
        self.edits(|headers| &headers.request)
            .try_for_each(|(name, value)| match value {
                Some(value) => head.insert_header(name, value),
                None => {
                    head.remove_header(name);
                    Ok(())
                }
            })
    }

    /// Applied as a response leaves, so it changes neither what is stored nor for how long.
    pub fn edit_response(&self, head: &mut ResponseHeader) -> Result<()> {
        self.edits(|headers| &headers.response)
            .try_for_each(|(name, value)| match value {
                Some(value) => head.insert_header(name, value),
                None => {
                    head.remove_header(name);
                    Ok(())
                }
            })
    }

    /// Whether the operator's rules set or remove a header of the response.
    pub fn edits_response(&self, name: &HeaderName) -> bool {
        self.edits(|headers| &headers.response)
            .any(|(edited, _)| edited == name)
    }

    /// The site's edits come first, and then those of the path's rule. A header without a value is removed.
    fn edits(
        &self,
        side: fn(&Headers) -> &Edits,
    ) -> impl Iterator<Item = (&HeaderName, Option<&HeaderValue>)> {
        let site = &self.site.config;
        let rule = self.settings.rule.and_then(|index| site.rules.get(index));
        [&site.headers]
            .into_iter()
            .chain(rule.map(|rule| &rule.headers))
            .map(side)
            .flat_map(|edits| {
                let removed = edits.remove.iter().map(|name| (name, None));
                removed.chain(edits.set.iter().map(|(name, value)| (name, Some(value))))
            })
    }
}
