//! Stores the response to a passed request as it goes by, where that is allowed.

use std::sync::Arc;

use http::HeaderMap;
use pingora::http::{RequestHeader, ResponseHeader};

use crate::cache::{Audience, Policy, Purpose, Secrets, Store, Unstorable};
use crate::fields::content_length;
use crate::proxy::intake::Intake;
use crate::proxy::report::{Report, Storage};
use crate::proxy::request::Request;
use crate::proxy::upstream::Arrival;

pub struct Storing {
    intake: Intake,
    /// Present while the response is being stored.
    response: Option<(ResponseHeader, Policy, Vec<u8>)>,
    secrets: Option<Secrets>,
    /// The response's headers, if it is an asset that only the request's cookies kept from being stored.
    pub unshared_asset: Option<HeaderMap>,
}

impl Storing {
    pub fn new(store: &'static Store, request: &Arc<Request>, asked: &RequestHeader) -> Self {
        Self {
            intake: Intake::new(store, request, asked, Purpose::Visitor),
            response: None,
            secrets: None,
            unshared_asset: None,
        }
    }

    pub fn head(
        &mut self,
        request: &Request,
        asked: &RequestHeader,
        head: &ResponseHeader,
        arrival: &Arrival,
    ) -> Result<Storage, Unstorable> {
        let mut verdict = self.intake.policy(head, arrival);
        let has_others = request.has_other_cookies(&asked.headers);
        if verdict.is_ok() && (request.has_unkeyed(asked, head) || self.intake.is_large(head)) {
            verdict = Err(Unstorable::Unkeyed);
            // The URL is cacheable again, and the next request's fill can store it. But a form may
            // seem so only because this visitor has its cookie already.
            if request.audience == Audience::Anonymous && !has_others {
                self.intake.set_hit_for_miss(None);
            }
        }
        let has_only_cookies =
            has_others || request.audience == Audience::Personal { authorized: false };
        let is_unshared_asset = has_only_cookies
            && matches!(verdict, Err(Unstorable::Personal | Unstorable::Unkeyed))
            && self.intake.is_plain_asset(head, arrival);
        self.unshared_asset = is_unshared_asset.then(|| head.headers.clone());
        let policy = self.intake.admit(verdict, head, Some(arrival))?;
        self.secrets = self.intake.secrets(head, &policy);
        // A buffer that grew by doubling would take more than the room that was reserved for it.
        let body = Vec::with_capacity(content_length(&head.headers).unwrap_or(0) as usize);
        self.response = Some((head.clone(), policy, body));
        Ok(match self.secrets {
            Some(_) => Storage::Storing,
            None => Storage::Storing.announced(head, self.intake.is_purged(head)),
        })
    }

    pub fn body(&mut self, data: &[u8]) -> Result<(), Unstorable> {
        let Some((.., body)) = &mut self.response else {
            return Ok(());
        };
        body.extend_from_slice(data);
        self.intake
            .write(data)
            .inspect_err(|_| self.response = None)
    }

    /// Stores the response if it `has_ended` or has reached its length.
    pub fn store_if_whole(&mut self, has_ended: bool, report: &mut Report) {
        let whole = self.response.take_if(|(head, _, body)| {
            content_length(&head.headers).map_or(has_ended, |length| length == body.len() as u64)
        });
        let Some((head, policy, body)) = whole else {
            return;
        };
        if (self.secrets.take()).is_some_and(|secrets| secrets.are_in(&head.headers, &body)) {
            self.intake.refuse(Unstorable::SetsCookie, head.status);
            return report.refused(Unstorable::SetsCookie);
        }
        let written = self
            .intake
            .finish(&head, policy, body.into_boxed_slice().into());
        let written = written.ok().flatten();
        report.storage = Some(written.as_ref().map_or(Storage::Incomplete, Storage::of));
        report.entry = written.map(|written| written.entry);
    }

    /// Ends the exchange, which `is_complete` unless either side broke it off.
    pub fn end(mut self, is_complete: bool, report: &mut Report) {
        self.store_if_whole(is_complete, report);
        if self.response.is_some() {
            report.storage = Some(Storage::Incomplete);
        }
    }
}
