//! Which of a log's requests a site would have cached for people, judged by the proxy's own rules.

use std::time::Duration;

use http::StatusCode;
use strum::{EnumCount, EnumIter, IntoStaticStr};

use super::Record;
use crate::cache::{Audience, Exchange, Policy};
use crate::config::Site;
use crate::observation::Kind;
use crate::planner::deny_list;
use crate::target::{IgnoredParams, Target};

/// Why a request is left out. The first reason that applies counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum LeftOut {
    OtherSite,
    Method,
    Status,
    Bot,
    Poller,
    Uncached,
    Personal,
    Unstorable,
}

impl LeftOut {
    pub fn describe(self) -> &'static str {
        match self {
            Self::OtherSite => "for other hosts",
            Self::Method => "not GET",
            Self::Status => "not answered 200 or 304",
            Self::Bot => "from bots",
            Self::Poller => "from pollers",
            Self::Uncached => "on paths that the site does not cache",
            Self::Personal => "with personal cookies or credentials",
            Self::Unstorable => "whose response may not be stored",
        }
    }
}

pub struct Sieve<'a> {
    site: &'a Site,
    ignored: IgnoredParams,
    is_denied: Box<dyn Fn(&Target) -> bool + 'a>,
}

impl<'a> Sieve<'a> {
    pub fn new(site: &'a Site) -> Self {
        Self {
            site,
            ignored: IgnoredParams::new(&site.cache.ignore_params),
            is_denied: Box::new(deny_list(site)),
        }
    }

    /// Gives `record` the URLs that the proxy would key it by, and the lifetime that its response names.
    pub fn sift(&self, record: &mut Record) -> Result<(), LeftOut> {
        let site = self.site;
        let settings = site.settings_for(record.target.path());
        let is_ours = record.host.is_empty() || site.fit(&record.host).is_some();
        let reasons = [
            (!is_ours, LeftOut::OtherSite),
            (record.method != "GET", LeftOut::Method),
            (!matches!(record.status, 200 | 304), LeftOut::Status),
            (record.is_bot(), LeftOut::Bot),
            (record.is_polling, LeftOut::Poller),
            (!settings.cache, LeftOut::Uncached),
        ];
        if let Some((_, reason)) = reasons.into_iter().find(|(applies, _)| *applies) {
            return Err(reason);
        }
        record.strip(&self.ignored);
        if !record.headers.tells_of_sharing() {
            return Ok(());
        }
        let audience = Audience::of(&record.headers.request(), &site.keying(&settings));
        if !audience.may_read(record.kind() == Kind::Asset, false) {
            return Err(LeftOut::Personal);
        }
        // This stands for whichever default the caller has, so that only the origin's own lifetime is passed on.
        const DEFAULT: Duration = Duration::from_nanos(1_234_567_890);
        let mut exchange = Exchange::now(site, &settings, Audience::Anonymous, u64::MAX, || {
            (self.is_denied)(&record.target)
        });
        (exchange.lifetimes.default, exchange.lifetimes.max) = (Some(DEFAULT), None);
        let policy = Policy::of(StatusCode::OK, &record.headers.response(), &exchange)
            .map_err(|_| LeftOut::Unstorable)?;
        record.lifetime = Some(policy.freshness.lifetime).filter(|lifetime| *lifetime != DEFAULT);
        Ok(())
    }
}
