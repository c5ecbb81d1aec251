//! How long the origin is expected to take to serve a URL.

use std::time::Duration;

use slotmap::SecondaryMap;

use crate::model::UrlId;
use crate::observation::Kind;

/// Each new time moves a mean by one part in this many.
const SMOOTHING: u32 = 16;

#[derive(Default)]
pub struct Costs {
    /// The origin's latest response time for each URL.
    known: SecondaryMap<UrlId, Duration>,
    page: Option<Duration>,
    asset: Option<Duration>,
}

impl Costs {
    pub fn record(&mut self, url: UrlId, kind: Kind, time: Duration) {
        self.known.insert(url, time);
        let mean = match kind {
            Kind::Page => &mut self.page,
            Kind::Asset => &mut self.asset,
            Kind::Data => return,
        };
        *mean = Some(mean.map_or(time, |mean| mean - mean / SMOOTHING + time / SMOOTHING));
    }

    pub fn of(&self, url: UrlId) -> Option<Duration> {
        self.known.get(url).copied()
    }

    /// Returns the URL's latest time, or else the mean of its kind.
    pub fn estimate(&self, url: UrlId, kind: Kind) -> Duration {
        let mean = match kind {
            Kind::Asset => self.asset.or(self.page),
            Kind::Page | Kind::Data => self.page,
        };
        self.of(url).or(mean).unwrap_or_default()
    }
}
