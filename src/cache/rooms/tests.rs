use super::*;

fn rooms<V: Send + Sync + 'static>(size: u64, waiting: u64) -> Rooms<u32, V> {
    let waiting_room = waiting as f64 / size as f64;
    Rooms::new(&config::Cache {
        size,
        waiting_room,
        ..config::Cache::default()
    })
}

#[test]
fn the_waiting_room_grows_while_prefetches_leave_just_too_early() {
    for (lag, expected) in [(10, 250), (30, 310), (35, 360), (40, 250)] {
        let rooms = rooms(1000, 250);
        for key in 100..1000 {
            rooms.insert(key, (), 10, Room::Waiting);
            // Only a few prefetches are ever wanted, each of them `lag` prefetches later.
            if key % 20 == 0 && rooms.get(&(key - lag)).is_none() {
                rooms.insert(key - lag, (), 10, Room::Weighing);
            }
        }
        assert_eq!(rooms.waiting_limit(), expected, "{lag}");
    }
}

#[test]
fn the_waiting_room_shrinks_while_wrong_guesses_push_out_what_visitors_want() {
    let rooms = rooms(1000, 250);
    for step in 0..2000 {
        rooms.insert(1000 + step, (), 10, Room::Waiting);
        if rooms.get(&(step % 85)).is_none() {
            rooms.insert(step % 85, (), 10, Room::Weighing);
        }
    }
    assert!(rooms.waiting_limit() <= 150, "{}", rooms.waiting_limit());
    assert!((0..85).all(|key| rooms.get(&key).is_some()));
}

#[test]
fn wrong_guesses_displace_no_more_than_the_waiting_room() {
    let rooms = rooms(1000, 250);
    for key in 0..100 {
        rooms.insert(key, (), 10, Room::Weighing);
    }
    for key in 100..1000 {
        rooms.insert(key, (), 10, Room::Waiting);
    }
    assert_eq!(rooms.bytes(Room::Waiting), 250);
    assert_eq!(rooms.bytes(Room::Weighing), 750);
    assert!((25..100).chain(975..1000).all(|k| rooms.get(&k).is_some()));
}

#[test]
fn a_used_prefetch_outlives_later_ones() {
    let rooms = rooms(1000, 20);
    rooms.insert(0, (), 10, Room::Waiting);
    let resident = rooms.get(&0).unwrap();
    assert!(rooms.promote(&0, &resident));
    assert!(!rooms.promote(&0, &resident));
    for key in 1..10 {
        rooms.insert(key, (), 10, Room::Waiting);
    }
    assert!(rooms.get(&0).is_some());
    assert!(rooms.get(&1).is_none());
}

#[test]
fn byte_totals_agree_with_the_entries_after_any_operations() {
    let mut random = fastrand::Rng::with_seed(7);
    let rooms = rooms(2000, 500);
    for _ in 0..3000 {
        let (key, size) = (random.u32(..60), random.u64(1..600));
        match random.u8(..6) {
            0 => rooms.insert(key, Room::Waiting, size, Room::Waiting),
            1 => rooms.insert(key, Room::Weighing, size, Room::Weighing),
            2 => drop(rooms.get(&key).map(|found| rooms.promote(&key, &found))),
            3 => {
                rooms.reweigh(key, |_| true, size);
                rooms.get(&key).map(|found| rooms.promote(&key, &found));
            }
            4 => rooms.insert(key, warming(0.0), size, warming(random.f32())),
            _ => rooms.remove(&key),
        }
        let totals = [Room::Weighing, Room::Waiting, warming(0.0)].map(|room| rooms.bytes(room));
        let mut counted = [0; 3];
        for (_, entry) in &rooms.entries {
            let room = match (entry.is_waiting(), entry.value, entry.place) {
                (true, Room::Waiting, _) => 1,
                (true, _, Some(_)) => 2,
                _ => 0,
            };
            counted[room] += u64::from(entry.size);
        }
        assert_eq!(totals, counted);
        assert!(totals[1] <= 1000 && totals.iter().sum::<u64>() <= 2000);
    }
}

fn warming(requests_per_second: f32) -> Room {
    Room::Warming(Worth::of(requests_per_second))
}

#[test]
fn warmed_entries_take_only_spare_space_and_the_least_valuable_give_it_back() {
    let rooms = rooms(1600, 400);
    for key in 0..200 {
        rooms.insert(key, (), 10, warming(1000.0 - key as f32));
    }
    assert_eq!(rooms.bytes(warming(0.0)), 1500);
    for key in 1000..1100 {
        rooms.insert(key, (), 10, Room::Weighing);
    }
    assert!((0..50).chain(1000..1100).all(|key| rooms.contains(&key)));
    assert_eq!(rooms.bytes(warming(0.0)), 500);
}

#[test]
fn a_warmed_entry_displaces_only_a_far_less_valuable_one_that_nobody_has_used() {
    let rooms = rooms(1600, 400);
    for key in 0..2 {
        rooms.insert(key, (), 750, warming(1.0));
    }
    assert!(rooms.promote(&1, &rooms.get(&1).unwrap()));
    let mut kept = Vec::new();
    for (key, worth) in [(2, 1.5), (3, 3.0), (4, 4.0)] {
        rooms.insert(key, (), 750, warming(worth));
        kept.push(Vec::from_iter((0..5).filter(|key| rooms.contains(key))));
    }
    assert_eq!(kept, [[0, 1], [1, 3], [1, 3]]);
}
