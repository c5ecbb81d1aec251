//! What the origin answers, and when.

use std::io;
use std::sync::{Arc, Condvar, Mutex};

use super::PATIENCE;
use super::wire::{Connection, Framing, Headers, chunk};

/// Holds the replies that wait on it until the scenario opens it, for good.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    /// Outlasts the scenario's patience, so that a gate never opens by itself in time.
    pub fn wait(&self) -> io::Result<()> {
        let (open, changed) = &*self.0;
        let waited = changed.wait_timeout_while(open.lock().unwrap(), 3 * PATIENCE, |open| !*open);
        match waited.unwrap().1.timed_out() {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => Ok(()),
        }
    }
}

#[derive(Clone)]
enum Step {
    Send(Arc<[u8]>),
    Chunk(Arc<[u8]>),
    Wait(Gate),
    HangUp,
    Echo,
}

#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: Headers,
    chunked: bool,
    before_head: Vec<Step>,
    body: Vec<Step>,
    after_body: Option<Step>,
}

impl Reply {
    /// No headers and no body.
    pub fn status(status: u16) -> Self {
        Self {
            status,
            headers: Headers::default(),
            chunked: false,
            before_head: Vec::new(),
            body: Vec::new(),
            after_body: None,
        }
    }

    /// A 200 that stays fresh for longer than any scenario.
    pub fn file(content_type: &str, body: impl AsRef<[u8]>) -> Self {
        let reply = Self::status(200).header("content-type", content_type);
        reply.cache_control("max-age=600").then(body)
    }

    pub fn page(html: impl AsRef<[u8]>) -> Self {
        Self::file("text/html", html)
    }

    /// A page whose only link is the surest prediction there is.
    pub fn leading_to(href: &str) -> Self {
        Self::page(format!("<a rel=next href='{href}'>Next</a>"))
    }

    /// Closes the connection and sends nothing.
    pub fn dropped() -> Self {
        Self::raw("")
    }

    /// Sends just this, and closes the connection.
    pub fn raw(text: &str) -> Self {
        let before_head = vec![Step::Send(text.as_bytes().into()), Step::HangUp];
        Self {
            before_head,
            ..Self::status(500)
        }
    }

    /// Replaces any header of that name.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.set(name, value);
        self
    }

    /// Adds a `Set-Cookie` line.
    pub fn setting(mut self, cookie: &str) -> Self {
        self.headers.add("set-cookie", cookie);
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    pub fn cache_control(self, value: &str) -> Self {
        self.header("cache-control", value)
    }

    /// With no `Content-Length`.
    pub fn chunked(mut self) -> Self {
        self.chunked = true;
        self
    }

    /// Sends nothing until `gate` opens.
    pub fn held_by(mut self, gate: &Gate) -> Self {
        self.before_head.push(Step::Wait(gate.clone()));
        self
    }

    /// Sends raw bytes before the head.
    pub fn preceded_by(mut self, raw: &str) -> Self {
        self.before_head.push(Step::Send(raw.as_bytes().into()));
        self
    }

    /// Adds to the body.
    pub fn then(self, bytes: impl AsRef<[u8]>) -> Self {
        self.then_repeat(bytes, 1)
    }

    pub fn then_repeat(mut self, bytes: impl AsRef<[u8]>, times: usize) -> Self {
        if !bytes.as_ref().is_empty() {
            let step = Step::Send(bytes.as_ref().into());
            self.body.extend(std::iter::repeat_n(step, times));
        }
        self
    }

    pub fn then_wait(mut self, gate: &Gate) -> Self {
        self.body.push(Step::Wait(gate.clone()));
        self
    }

    /// Keeps the connection open and unread after the whole response, until `gate` opens.
    pub fn finally_wait(mut self, gate: &Gate) -> Self {
        self.after_body = Some(Step::Wait(gate.clone()));
        self
    }

    /// Closes the connection here. What is added later still counts in `Content-Length`.
    pub fn then_hang_up(mut self) -> Self {
        self.body.push(Step::HangUp);
        self
    }

    /// Sends back whatever arrives from here on, as after an upgrade.
    pub fn then_echo(mut self) -> Self {
        self.body.push(Step::Echo);
        self
    }

    /// Calls `ending` just before the last step, since the peer may act on that at once. Returns
    /// an error if the connection cannot be used again.
    pub(super) fn send(
        self,
        connection: &mut Connection,
        head_only: bool,
        ending: impl FnOnce(),
    ) -> io::Result<()> {
        let mut steps = self.steps(head_only);
        let last = steps.pop();
        steps.iter().try_for_each(|step| step.take(connection))?;
        ending();
        last.map_or(Ok(()), |step| step.take(connection))
    }

    fn steps(mut self, head_only: bool) -> Vec<Step> {
        let length = self.body.iter().map(|step| match step {
            Step::Send(bytes) => bytes.len(),
            _ => 0,
        });
        if self.chunked {
            self.headers.set("transfer-encoding", "chunked");
        } else if !matches!(self.status, 101 | 204 | 304) {
            self.headers
                .set("content-length", &length.sum::<usize>().to_string());
        }
        let head = self
            .headers
            .head(&format!("HTTP/1.1 {} Scripted", self.status));
        let mut steps = self.before_head;
        steps.push(Step::Send(head.into()));
        if head_only {
            return steps;
        }
        steps.extend(self.body.into_iter().map(|step| match step {
            Step::Send(bytes) if self.chunked => Step::Chunk(bytes),
            step => step,
        }));
        steps.extend(self.chunked.then(|| Step::Chunk(Arc::default())));
        steps.extend(self.after_body);
        steps
    }
}

impl Step {
    fn take(&self, connection: &mut Connection) -> io::Result<()> {
        match self {
            Self::Send(bytes) => connection.write(bytes),
            Self::Chunk(bytes) => connection.write(&chunk(bytes)),
            Self::Wait(gate) => gate.wait(),
            Self::HangUp => Err(io::ErrorKind::ConnectionAborted.into()),
            Self::Echo => loop {
                match connection.read_body(&mut Framing::UntilClose)? {
                    bytes if bytes.is_empty() => return Self::HangUp.take(connection),
                    bytes => connection.write(&bytes)?,
                }
            },
        }
    }
}
