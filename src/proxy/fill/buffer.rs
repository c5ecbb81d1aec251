//! The part of a body that has arrived, and how far each reader has got.

use std::collections::HashMap;

use bytes::{Buf, Bytes, BytesMut};

/// The most that one read copies.
const READ_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Buffer {
    bytes: BytesMut,
    /// The place in the body of the first of `bytes`.
    start: usize,
    /// The place of each reader, by its number.
    readers: HashMap<usize, usize>,
    next_reader: usize,
}

impl Buffer {
    /// How many bytes of the body have arrived.
    pub fn end(&self) -> usize {
        self.start + self.bytes.len()
    }

    /// The bytes that are held, which are the body from its start until [`Self::trim`] is called.
    pub fn held(&self) -> &[u8] {
        &self.bytes
    }

    pub fn reserve(&mut self, length: usize) {
        self.bytes.reserve(length);
    }

    /// Gives up the bytes that are held, with `last` added. Readers can have none of them meanwhile.
    pub fn take_with(&mut self, last: &[u8]) -> Bytes {
        self.push(last);
        self.start = self.end();
        std::mem::take(&mut self.bytes).freeze()
    }

    pub fn push(&mut self, data: &[u8]) {
        self.bytes.extend_from_slice(data);
    }

    /// Copies some of the bytes from `place` on. Returns `None` if none of them is held.
    pub fn read(&self, place: usize) -> Option<Bytes> {
        let rest = self.bytes.get(place.checked_sub(self.start)?..)?;
        (!rest.is_empty()).then(|| Bytes::copy_from_slice(&rest[..rest.len().min(READ_BYTES)]))
    }

    pub fn has_readers(&self) -> bool {
        !self.readers.is_empty()
    }

    /// Adds a reader at the start of the body, and returns its number.
    pub fn add_reader(&mut self) -> usize {
        self.next_reader += 1;
        self.readers.insert(self.next_reader, 0);
        self.next_reader
    }

    /// Whether a reader is still served. One that fell too far behind is not.
    pub fn has_reader(&self, reader: usize) -> bool {
        self.readers.contains_key(&reader)
    }

    /// Moves a reader to `place`, or removes it.
    pub fn move_reader(&mut self, reader: usize, place: Option<usize>) {
        match place {
            Some(place) => drop(self.readers.entry(reader).and_modify(|old| *old = place)),
            None => drop(self.readers.remove(&reader)),
        }
    }

    /// How many of the bytes that have arrived the fastest reader has yet to read.
    pub fn unread(&self) -> usize {
        let fastest = self.readers.values().max();
        fastest.map_or(0, |place| self.end().saturating_sub(*place))
    }

    /// Removes the readers that need the first of the bytes that are held.
    pub fn cut_off_slowest(&mut self) {
        self.readers.retain(|_, place| *place > self.start);
        self.trim();
    }

    /// Drops the bytes that every reader has passed.
    pub fn trim(&mut self) {
        let slowest = self.readers.values().copied().fold(self.end(), usize::min);
        self.drop_before(slowest);
    }

    /// `place` is within the bytes that have arrived.
    pub fn drop_before(&mut self, place: usize) {
        let passed = place.saturating_sub(self.start);
        self.bytes.advance(passed);
        self.start += passed;
    }

    /// Frees the memory of the bytes that were dropped.
    pub fn shrink(&mut self) {
        self.bytes = self.held().into();
    }

    pub fn clear(&mut self) {
        (self.start, self.bytes) = (self.end(), BytesMut::new());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trimming_keeps_what_the_slowest_reader_still_needs() {
        let mut buffer = Buffer::default();
        let (slow, ahead) = (buffer.add_reader(), buffer.add_reader());
        buffer.push(b"abcdef");
        buffer.move_reader(slow, Some(2));
        buffer.move_reader(ahead, Some(8));
        buffer.trim();
        assert_eq!(buffer.read(2).unwrap(), "cdef");
        assert_eq!(buffer.read(8), None);
        buffer.move_reader(slow, None);
        buffer.push(b"ghij");
        buffer.trim();
        assert_eq!((buffer.held(), buffer.end()), (&b"ij"[..], 10));
    }
}
