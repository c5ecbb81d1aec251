use super::*;

/// An origin of 4 workers and 100 ms, on a stepped clock.
struct Rig {
    arc: Controller,
    now: Timestamp,
    conditions: Conditions,
    random: fastrand::Rng,
}

impl Rig {
    fn new() -> Self {
        let mut conditions = Conditions::default();
        conditions.origin.workers = 4;
        conditions.origin.service_time = Duration::from_millis(100);
        Self {
            arc: Controller::new(None),
            now: Timestamp::default(),
            conditions,
            random: fastrand::Rng::with_seed(3),
        }
    }

    /// The threshold after each step, with random misses at `load` times the origin's capacity.
    /// Prefetches of probability 0.25 come 20 times a second, if the threshold lets them.
    fn run(&mut self, seconds: u32, load: f64) -> Vec<f64> {
        let mut step = || {
            let misses = (0..250).filter(|_| self.random.f64() < load * 0.04).count();
            let is_open = self.arc.threshold() <= 0.25;
            let counts = Counts {
                prefetches: if is_open { 5.0 } else { 0.0 },
                ..Counts::default()
            };
            self.step(misses as u64, counts)
        };
        (0..seconds * 4).map(|_| step()).collect()
    }

    fn step(&mut self, misses: u64, counts: Counts) -> f64 {
        self.conditions.origin.visitor_requests += misses;
        self.arc.current = counts;
        self.now = self.now + STEP;
        self.arc.regulate(self.now, &self.conditions);
        self.arc.threshold()
    }

    fn steady(&mut self, misses: u64, counts: Counts) -> f64 {
        (0..2 * STEPS).fold(0.0, |_, _| self.step(misses, counts))
    }
}

#[test]
fn it_closes_within_a_second_of_a_surge_and_opens_when_that_is_over() {
    let mut rig = Rig::new();
    assert!(rig.run(30, 0.01).iter().all(|threshold| *threshold < 0.03));
    let surge = rig.run(20, 0.9);
    assert!(surge[3..].iter().all(|p| *p > 0.25), "{surge:?}");
    assert!(surge[7..].iter().all(|p| *p > 0.5), "{surge:?}");
    assert_eq!(rig.run(11, 0.0).last(), Some(&0.0));
}

#[test]
fn it_does_not_oscillate_under_steady_load() {
    for load in [0.1, 0.27, 0.5, 0.75] {
        let thresholds = &Rig::new().run(300, load)[STEPS..];
        let jumps = thresholds.windows(2).map(|pair| (pair[1] - pair[0]).abs());
        let mean_jump = jumps.sum::<f64>() / thresholds.len() as f64;
        assert!(mean_jump < 0.015, "{load}");
        let mean = thresholds.iter().sum::<f64>() / thresholds.len() as f64;
        assert!(thresholds.iter().all(|p| (p - mean).abs() < 0.2), "{load}");
    }
}

#[test]
fn at_the_threshold_both_sides_of_the_papers_inequality_are_equal() {
    let mut rig = Rig::new();
    (rig.arc.size, rig.arc.residence) = (1000.0, 2.0);
    rig.conditions.full_weighing_room = Some(400_000);
    let counts = Counts {
        weighing_hits: 2.0,
        waiting_hits: 1.0,
        misses: 0.0,
        prefetches: 3.0,
    };
    let p = rig.steady(2, counts);
    // Of 20 requests a second, 8 hit the weighing room, 4 the waiting room, and 8 miss.
    let (h_buf, h_pref, f_sys, prefetches, ds) = (0.4, 0.2, 0.4, 12.0, 0.025);
    let (n_b, n_r) = (400_000.0, prefetches * 2.0 * 1000.0 / 400f64.ln());
    let right = 1.0 - h_pref - h_buf * (n_b - n_r) / n_b - f_sys / (1.0 + prefetches * f_sys * ds);
    assert!((p * prefetches / 20.0 - right).abs() < 1e-9, "{p}");
    assert_eq!(rig.arc.limit(), Limit::Origin);
}

#[test]
fn a_busy_origin_behind_a_good_cache_is_still_protected() {
    let mut rig = Rig::new();
    let counts = Counts {
        weighing_hits: 900.0,
        ..Counts::default()
    };
    let threshold = rig.steady(9, counts);
    // With a = 3.6: (a⁴/4! · 10) / (1 + a + a²/2 + a³/6 + a⁴/4! · 10).
    assert!((threshold - 0.7878).abs() < 1e-3, "{threshold}");
    assert_eq!(rig.arc.limit(), Limit::Capacity);
}

#[test]
fn a_fixed_threshold_holds_under_any_load_and_warming_still_yields() {
    let mut rig = Rig::new();
    rig.arc = Controller::new(Some(0.3));
    assert!(rig.run(10, 2.0).iter().all(|threshold| *threshold == 0.3));
    assert!(rig.arc.load_threshold() > 0.9);
}
