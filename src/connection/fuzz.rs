//! Fuzzes request heads and framing, against Pingora's reading of the same bytes.

use std::io::Cursor;

use pingora::ErrorType;
use pingora::http::RequestHeader;
use pingora::protocols::http::v1::server::HttpSession;

use super::{Framing, Next, judge, proxy_protocol};
use crate::config::Limits;
use crate::fuzz::block_on;

/// The input is what a visitor sends.
pub fn requests(data: &[u8]) {
    if let Ok(Some((_, length))) = proxy_protocol::parse(data) {
        assert!(length <= data.len());
    }
    let limits = Limits {
        header_size: 1024,
        ..Limits::default()
    };
    let verdict = judge(data, &limits);
    if let Some(early) = judge(&data[..data.len() / 2], &limits) {
        assert_eq!(
            Some(outline(&early)),
            verdict.as_ref().map(outline),
            "more bytes changed the verdict"
        );
    }
    let Some(Next::Request(framing, plain)) = verdict else {
        return;
    };
    let end = end_of(framing, data, data.len());
    assert_eq!(
        end,
        end_of(framing, data, 1),
        "the request's end depends on how it arrives"
    );
    let Some(end) = end else { return };
    match block_on(read(&data[..end])) {
        Reading::Refused => {}
        Reading::WantsMore => unreachable!("Pingora reads past the request's end"),
        Reading::Whole(theirs) => {
            assert!(
                !matches!(block_on(read(&data[..end - 1])), Reading::Whole(_)),
                "Pingora stops before the request's end"
            );
            if let Some((ours, _)) = plain {
                let parts = |head: &RequestHeader| {
                    (
                        head.method.clone(),
                        head.version,
                        head.raw_path().to_vec(),
                        head.uri.clone(),
                        head.headers.clone(),
                    )
                };
                assert_eq!(parts(&ours), parts(&theirs));
            }
        }
    }
}

fn outline(next: &Next) -> (Option<Framing>, bool) {
    match next {
        Next::Request(framing, _) => (Some(*framing), false),
        other => (None, matches!(other, Next::Http2)),
    }
}

/// Where the request ends if `step` bytes arrive at a time. `None` if it is malformed or not whole.
fn end_of(mut framing: Framing, data: &[u8], step: usize) -> Option<usize> {
    let (mut read, mut arrived) = (0, 0);
    while !framing.is_done() {
        let allowed = framing.allowance(&data[read..arrived]).ok()?;
        let length = allowed.min((arrived - read) as u64) as usize;
        if length == 0 && arrived == data.len() {
            return None;
        }
        framing.consume(length);
        (read, arrived) = (read + length, data.len().min(arrived + step));
    }
    Some(read)
}

enum Reading {
    Refused,
    WantsMore,
    Whole(Box<RequestHeader>),
}

async fn read(request: &[u8]) -> Reading {
    let mut session = HttpSession::new(Box::new(Cursor::new(request.to_vec())));
    let whole = async {
        session.read_request().await?;
        while session.read_body_bytes().await?.is_some() {}
        Ok::<_, pingora::BError>(())
    };
    match whole.await {
        Ok(()) => Reading::Whole(Box::new(session.req_header().clone())),
        Err(error) if error.etype == ErrorType::ConnectionClosed => Reading::WantsMore,
        Err(_) => Reading::Refused,
    }
}
