//! What the log has shown so far of each URL's size and of the origin's time for it.

use std::time::Duration;

use hashlink::LruCache;

use crate::logs::{Record, kind_of};
use crate::observation::Kind;
use crate::target::Target;

const MAX_URLS: usize = 250_000;
/// The size assumed until the log has shown one.
const FIRST_GUESS_BYTES: u64 = 16 << 10;
/// The rooms weigh a copy in 32 bits.
const MAX_BYTES: u64 = 1 << 31;
/// What a fetch counts as where the log gives no time for it.
pub const UNTIMED_PAGE: Duration = Duration::from_millis(300);
pub const UNTIMED_ASSET: Duration = Duration::from_millis(10);

/// The origin time that a fetch is scored with. `logged` is zero if the log gives none.
pub fn charge(logged: Duration, kind: Kind) -> Duration {
    match kind {
        _ if !logged.is_zero() => logged,
        Kind::Asset => UNTIMED_ASSET,
        Kind::Page | Kind::Data => UNTIMED_PAGE,
    }
}

#[derive(Clone, Copy, Default)]
struct Logged {
    bytes: Option<u64>,
    micros: Option<u64>,
    kind: Option<Kind>,
    lifetime: Option<Duration>,
}

/// Unlike the arithmetic mean, it is not dominated by a few videos.
#[derive(Default)]
pub struct GeometricMean {
    logarithms: f64,
    count: f64,
}

impl GeometricMean {
    pub fn add(&mut self, value: u64) {
        self.logarithms += (value as f64).ln_1p();
        self.count += 1.0;
    }

    pub fn get(&self) -> Option<u64> {
        (self.count > 0.0).then(|| (self.logarithms / self.count).exp_m1().round() as u64)
    }
}

pub struct Catalogue {
    urls: LruCache<Target, Logged>,
    /// Sizes and times: of pages, then of assets.
    typical: [(GeometricMean, GeometricMean); 2],
}

impl Catalogue {
    pub fn new() -> Self {
        Self {
            urls: LruCache::new(MAX_URLS),
            typical: Default::default(),
        }
    }

    /// Returns whether the URL was asked for before.
    pub fn note(&mut self, record: &Record, kind: Kind) -> bool {
        let before = self.urls.get(&record.target).copied();
        let mut logged = before.unwrap_or_default();
        logged.lifetime = record.lifetime.or(logged.lifetime);
        // A 304 has no body, and is quicker than the fetch that a cache would make.
        if record.status == 200 {
            logged.kind = Some(kind);
            let (sizes, times) = &mut self.typical[usize::from(kind == Kind::Asset)];
            if let Some(bytes) = record.size.map(|bytes| bytes.min(MAX_BYTES))
                && logged.bytes.replace(bytes).is_none()
            {
                sizes.add(bytes);
            }
            // What took no time may be another cache's hit, unless it is an asset that never took longer.
            let may_be_instant = kind == Kind::Asset && logged.micros.is_none();
            if let Some(micros) = record.duration.map(|time| time.as_micros() as u64)
                && (micros > 0 || may_be_instant)
                && logged.micros.replace(micros).is_none()
            {
                times.add(micros);
            }
        }
        self.urls.insert(record.target.clone(), logged);
        before.is_some()
    }

    /// The kind that its last whole response showed, or else that its path suggests.
    pub fn kind(&self, target: &Target) -> Kind {
        let logged = self.urls.peek(target).and_then(|logged| logged.kind);
        logged.unwrap_or_else(|| kind_of(target, ""))
    }

    /// The lifetime that its responses last named.
    pub fn lifetime(&self, target: &Target) -> Option<Duration> {
        self.urls.peek(target)?.lifetime
    }

    /// The body's size and the origin's time: as last shown, else typical of the kind.
    pub fn estimate(&self, target: &Target, kind: Kind) -> (u64, Duration) {
        let logged = self.urls.peek(target).copied().unwrap_or_default();
        let (sizes, times) = &self.typical[usize::from(kind == Kind::Asset)];
        let bytes = logged.bytes.or_else(|| sizes.get());
        let micros = logged.micros.or_else(|| times.get());
        (
            bytes.unwrap_or(FIRST_GUESS_BYTES),
            Duration::from_micros(micros.unwrap_or(0)),
        )
    }
}
