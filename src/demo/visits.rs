//! Where the simulated visitors go. The seed is fixed, so every demo plays the same visits.

use std::time::Duration;

use fastrand::Rng;

use super::site::Place;
use super::trial::{Click, Visit};

const SEED: u64 = 1;
const ARRIVAL_GAP: Duration = Duration::from_millis(800);
const CLICK_GAP: Duration = Duration::from_secs(1);

/// Every visit that begins within `duration`, less the clicks that would come after it.
pub fn plan(duration: Duration) -> Vec<Visit> {
    let mut rng = Rng::with_seed(SEED);
    (0..)
        .map(|number| ARRIVAL_GAP * number)
        .take_while(|arrival| *arrival < duration)
        .map(|arrival| {
            let mut visit = walk(arrival, &mut rng);
            visit.retain(|click| click.at < duration);
            visit
        })
        .collect()
}

/// A visit starts on a random page, as from a search, and mostly follows the link to the next page.
fn walk(arrival: Duration, rng: &mut Rng) -> Visit {
    let mut place = Place::random(rng);
    let mut visit = Visit::new();
    for step in 0..rng.u32(6..=12) {
        visit.push(Click {
            at: arrival + CLICK_GAP * step,
            page: place.path(),
            assets: vec![place.assets()],
        });
        let [first, second] = place.related();
        place = match rng.u8(..100) {
            ..70 => place.next(),
            70..85 => first,
            85..95 => second,
            _ => place.previous(),
        };
    }
    visit
}
