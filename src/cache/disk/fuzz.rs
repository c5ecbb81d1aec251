//! Fuzzes the files of the disk cache.

#![expect(clippy::unwrap_used, reason = "a target fails by panicking")]

use std::fs::{self, File};
use std::sync::LazyLock;

use super::file::{Trailer, read_tail};
use super::{Directory, Ledger, Marker, Name, Record};
use crate::cache::fuzz::judge;
use crate::wire;

/// The input is read as a ledger and as a copy's file, each with its checksum put right.
pub fn disk_entries(data: &[u8]) {
    static STORE: LazyLock<(tempfile::TempDir, Directory, Marker)> = LazyLock::new(|| {
        let place = tempfile::tempdir().unwrap();
        let (directory, marker) = (
            Directory::lock(place.path(), None).unwrap(),
            Marker::new(None, place.path()),
        );
        (place, directory, marker)
    });
    let (place, directory, marker) = &*STORE;
    let path = place.path().join("ledger");
    let write = |bytes: &[u8]| {
        // Some file systems flush a file that is truncated.
        fs::remove_file(&path).ok();
        fs::write(&path, bytes).unwrap();
    };
    write(&wire::sealed(data.into()));
    let ledger = Ledger::open(directory, marker, &Default::default(), false);
    ledger.verdict(
        0,
        &crate::fuzz::key("/", &Default::default()),
        &Default::default(),
    );
    assert!(ledger.can_judge(ledger.position()));

    let Some((rest, length)) = data.split_last_chunk() else {
        return;
    };
    let (body, trailer) = rest.split_at(
        rest.len()
            .saturating_sub(u32::from_le_bytes(*length) as usize),
    );
    let trailer = wire::sealed(trailer.into());
    let name = wire::decode(&trailer).map_or_else(Name::default, |trailer: Trailer| {
        Name::new(0, trailer.id, trailer.format)
    });
    write(&[body, &trailer, length].concat());
    let Ok((tail, size)) = read_tail(&File::open(&path).unwrap()) else {
        return;
    };
    let Ok(trailer) = Trailer::read(&tail, size, name) else {
        return;
    };
    assert_eq!(trailer.start(), body.len() as u64);
    if let Ok((body, variants)) = trailer.bodies(body.to_vec().into()) {
        assert_eq!(body.len() as u64, trailer.length);
        assert!(trailer.length + variants.weight() <= trailer.start());
    }
    Record::found(&trailer, size).info(trailer.id);
    trailer.links(&tail).weight();
    if let Ok(head) = trailer.head() {
        ledger.verdict(trailer.position, &trailer.key(), &head.headers);
        judge(head.status, &head.headers, trailer.timing());
    }
    let written = trailer.to_tail();
    let again = Trailer::read(&written, trailer.start() + written.len() as u64, name).unwrap();
    assert_eq!(
        (again.key().id(), again.fresh_until()),
        (trailer.key().id(), trailer.fresh_until())
    );
}
