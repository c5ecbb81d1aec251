//! Pollers among people. The lines are made up.

use super::*;

fn request(second: u32, client: &str, target: &str) -> String {
    let time = format!(
        "{:02}:{:02}:{:02}",
        second / 3600,
        second / 60 % 60,
        second % 60
    );
    line(client, target, "\"-\" \"Mozilla/5.0 Firefox/140.0\"").replace("12:00:00", &time)
}

/// Visitors who come at random, and each read thirty pages that share a style sheet.
fn people() -> String {
    let (mut random, mut text) = (fastrand::Rng::with_seed(1), String::new());
    for visitor in 0..60 {
        let (client, mut second) = (format!("192.0.2.{visitor}"), random.u32(..40_000));
        for page in 0..30 {
            text += &request(second, &client, &format!("/{page}"));
            text += &request(second, &client, "/s.css");
            second += random.u32(3..90);
        }
    }
    text
}

/// How many requests count as polls, and the notes.
fn polls(request: impl FnMut(u32) -> String) -> (usize, String) {
    let log = open(people() + &(0..120).map(request).collect::<String>()).unwrap();
    let count = records(&log)
        .iter()
        .filter(|record| record.is_polling)
        .count();
    (count, log.summary.notes().collect())
}

#[test]
fn a_poller_may_waver_alternate_or_change_its_address() {
    let mut random = fastrand::Rng::with_seed(2);
    let either = |n: u32| ["/", "/status"][n as usize % 2];
    for found in [
        polls(|n| request(n * 60 + random.u32(..15), "203.0.113.9", "/")),
        polls(|n| request(n / 2 * 30 + random.u32(..8), "203.0.113.9", either(n))),
        polls(|n| request(n, "203.0.113.9", either(n))),
        polls(|n| request(n * 15, &format!("203.0.113.{}", random.u8(..20)), "/")),
    ] {
        assert_eq!(found, (120, String::new()));
    }
}

#[test]
fn a_steady_pace_from_ever_new_addresses_is_only_doubted() {
    let (count, notes) = polls(|n| request(n * 15, &format!("203.0.113.{n}"), "/"));
    assert!(count == 0 && notes.contains("steady pace"), "{notes}");
}

#[test]
fn people_who_return_at_random_are_no_pollers() {
    let mut random = fastrand::Rng::with_seed(3);
    let found = polls(|n| request(random.u32(..9000), &format!("203.0.113.{}", n % 4), "/"));
    assert_eq!(found, (0, String::new()));
}
