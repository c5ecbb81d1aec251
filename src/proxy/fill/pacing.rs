//! The pace of a response that is not being stored, which its fastest reader sets.
//!
//! It has several readers only if it had no length and proved too large or endless after they had
//! joined. What the slower ones have yet to read is held for them, within a budget for all fills.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::state::Fill;

/// How far the response may run ahead of its fastest reader.
const WINDOW_BYTES: usize = 256 << 10;
/// What all fills together may hold beyond their windows.
const BUDGET_BYTES: usize = 32 << 20;
/// While the budget is spent, a reader that makes no progress for this long is cut off.
const LONGEST_STALL: Duration = Duration::from_secs(5);

static HELD_BYTES: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub struct Pacer {
    /// This fill's part of the bytes held.
    charged: usize,
}

impl Pacer {
    /// Waits until the writer may take more of the body.
    pub async fn wait(&mut self, fill: &Fill) {
        loop {
            let (held, unread) = {
                let body = &fill.state.borrow().body;
                (body.held().len(), body.unread())
            };
            let excess = held.saturating_sub(2 * WINDOW_BYTES);
            if excess == 0 && self.charged > 0 {
                fill.state.send_modify(|state| state.body.shrink());
            }
            let is_within_budget = self.charge(excess);
            if is_within_budget && unread < WINDOW_BYTES {
                return;
            }
            let progress = fill.until(|state| {
                state.body.held().len() < held
                    || (is_within_budget && state.body.unread() < WINDOW_BYTES)
            });
            if is_within_budget {
                progress.await;
            } else if tokio::time::timeout(LONGEST_STALL, progress).await.is_err() {
                fill.state.send_modify(|state| state.body.cut_off_slowest());
            }
        }
    }

    /// Returns false if the fill needs some of the budget, and the budget is spent.
    fn charge(&mut self, bytes: usize) -> bool {
        HELD_BYTES.fetch_sub(std::mem::replace(&mut self.charged, bytes), Relaxed);
        HELD_BYTES.fetch_add(bytes, Relaxed) + bytes <= BUDGET_BYTES || bytes == 0
    }
}

impl Drop for Pacer {
    fn drop(&mut self) {
        self.charge(0);
    }
}
