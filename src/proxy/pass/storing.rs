//! Stores the response to a passed request as it goes by, where that is allowed.

use std::sync::Arc;

use pingora::http::{RequestHeader, ResponseHeader};

use crate::cache::{Audience, Entry, Policy, Purpose, Store, Unstorable};
use crate::fields::content_length;
use crate::proxy::intake::Intake;
use crate::proxy::request::Request;
use crate::proxy::upstream::Arrival;

pub struct Storing {
    intake: Intake,
    /// Present while the response is being stored.
    response: Option<(ResponseHeader, Policy, Vec<u8>)>,
}

impl Storing {
    pub fn new(store: &'static Store, request: &Arc<Request>, asked: &RequestHeader) -> Self {
        Self {
            intake: Intake::new(store, request, asked, Purpose::Visitor),
            response: None,
        }
    }

    pub fn head(
        &mut self,
        request: &Request,
        asked: &RequestHeader,
        head: &ResponseHeader,
        arrival: &Arrival,
    ) -> Result<(), Unstorable> {
        let mut verdict = self.intake.policy(head, arrival);
        if verdict.is_ok() && request.has_unkeyed(asked, head) {
            verdict = Err(Unstorable::Unkeyed);
            // The URL is cacheable again, and the next request's fill can store it.
            if request.audience == Audience::Anonymous {
                self.intake.set_hit_for_miss(None);
            }
        }
        let policy = self.intake.admit(verdict, head, Some(arrival))?;
        self.response = Some((head.clone(), policy, Vec::new()));
        Ok(())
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

    /// Stores the response if it `has_ended` or has reached its length, and returns the copy.
    pub fn finish(&mut self, has_ended: bool) -> Option<Arc<Entry>> {
        let (head, policy, body) = self.response.take_if(|(head, _, body)| {
            content_length(&head.headers).map_or(has_ended, |length| length == body.len() as u64)
        })?;
        let written = self
            .intake
            .finish(&head, policy, body.into_boxed_slice().into());
        Some(written.ok()??.entry)
    }
}
