//! The cookies that a shared fetch leaves out, and what keeps their owner from losing them.

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};

use super::reading::Request;
use crate::cache::cookies::{self, Role, name_of};
use crate::config::Keying;

/// Takes every cookie but the keyed ones out of a request.
pub fn keep_keyed_cookies(head: &mut RequestHeader, keying: &Keying) -> Result<()> {
    let keyed = cookies::keyed(&head.headers, keying);
    head.remove_header(&COOKIE);
    keyed.map_or(Ok(()), |value| head.insert_header(COOKIE, value))
}

impl Request {
    pub fn has_cookie(&self, headers: &HeaderMap, is_wanted: fn(Role) -> bool) -> bool {
        cookies::with_role(headers, &self.keying(), is_wanted)
            .next()
            .is_some()
    }

    /// Whether it has a cookie that `session_cookies` has a shared fetch leave out, and that the
    /// origin may need.
    pub fn has_other_cookies(&self, headers: &HeaderMap) -> bool {
        self.keying().session_cookies.is_some()
            && self.has_cookie(headers, |role| role == Role::Other)
    }

    /// Removes each `Set-Cookie` that would replace a cookie which the origin was not shown.
    /// Returns whether there was one.
    pub fn spare_left_out_cookies(
        &self,
        asked: &HeaderMap,
        head: &mut ResponseHeader,
    ) -> Result<bool> {
        let keying = self.keying();
        if keying.session_cookies.is_none() {
            return Ok(false);
        }
        let lines = head.headers.get_all(SET_COOKIE).iter().cloned();
        let (replacing, kept): (Vec<_>, Vec<_>) = lines.partition(|line| {
            let mut left_out = cookies::with_role(asked, &keying, Role::is_left_out);
            left_out.any(|pair| name_of(pair) == name_of(line.as_bytes()))
        });
        head.remove_header(&SET_COOKIE);
        for line in kept {
            head.append_header(SET_COOKIE, line)?;
        }
        Ok(!replacing.is_empty())
    }
}
