//! Fuzzes the status pages of Apache and PHP-FPM.

use super::status_page::{Page, Reader, Workers};

/// The input is one backend's pages, with a form feed between them.
pub fn status_pages(data: &[u8]) {
    let mut reader = Reader::default();
    for body in data.split(|byte| *byte == b'\x0c') {
        if let Some(report) = reader.read(&Page::parse(body)) {
            let (Workers::Exactly(workers) | Workers::AtLeast(workers)) = report.workers;
            assert!(workers > 0, "a backend is reported to have no workers");
        }
    }
}
