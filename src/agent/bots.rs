//! Tells programs from people by the user agent. The proxy and the log readers both ask here.
//!
//! The list is the `isbot` crate's, with the additions and exceptions below.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::quality::RandomState;
use isbot::Bots;

/// Programs name themselves well within this many bytes.
const MAX_READ_BYTES: usize = 512;
/// Each thread remembers the verdicts on this many user agents.
const REMEMBERED: usize = 1024;

/// Words that mark a program wherever they stand, and the programs that are newer than the crate's list.
#[rustfmt::skip]
const MORE_BOTS: &[&str] = &[
    "bot", "crawl", "curl", "feed", "python", "serf/", "internal dummy connection", "meta-external",
    "meta-webindexer", "facebookcatalog", "googleother", "googleagent", "chatgpt", "claude-", "anthropic",
    "perplexity", "cohere-", "mistralai", "undici", "reqwest", "deno/", "colly", "httpie", "faraday",
    "wp rocket", "gtmetrix", "prefetch proxy",
];
/// These mark a program only at the start, since apps' browsers may name them further on.
const BOT_STARTS: &[&str] = &["node", "whatsapp/"];

#[rustfmt::skip]
const HEALTH_CHECKERS: &[&str] = &[
    "healthcheck", "health-check", "health_check", "health check", "health probe", "monitor", "uptime",
    "kube-probe", "googlehc", "envoy/hc", "traffic-manager", "traffic manager",
    "load balancer agent", "blackbox", "check_http", "zabbix", "prtg", "pingdom", "statuscake", "site24x7",
    "newrelicpinger", "datadog", "checkly", "updown.io", "gatus/",
];

/// Phones, browsers and apps whose names the lists would take for a program's. CloudFront puts
/// its own name in place of every visitor's. Headless Chrome counts as a browser, so that a site's
/// own browser tests see what its visitors do.
#[rustfmt::skip]
const PEOPLE: &[&str] = &[
    "cubot", "buzzfeed", "duckduckgo/", "ddg_android/", "netsurf/", "sogoumobilebrowser", "sogoumse",
    "sogousearch", "seznam.cz/", "navermailapp", "amazon cloudfront", "headlesschrome",
];

/// A missing or empty user agent counts as a person's.
pub fn is_bot(user_agent: &[u8]) -> bool {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);
    thread_local! {
        static VERDICTS: RefCell<[(u64, bool); REMEMBERED]> = const { RefCell::new([(0, false); REMEMBERED]) };
    }
    // Every hit asks, and a search of the lists costs twenty times as much as this hash.
    let hash = HASHER.hash_one(user_agent);
    VERDICTS.with_borrow_mut(|verdicts| {
        let verdict = &mut verdicts[hash as usize % REMEMBERED];
        if verdict.0 != hash {
            *verdict = (hash, is_listed(user_agent));
        }
        verdict.1
    })
}

/// Whether it is a program that only checks that the site is up.
pub fn is_health_checker(user_agent: &[u8]) -> bool {
    let agent = lower_case(user_agent);
    // A crawler's contact address may be that of a firm that monitors the media.
    let name = agent.split("://").next().unwrap_or_default();
    names_any(name, HEALTH_CHECKERS) && !names_any(name, &["crawl", "spider"])
}

fn is_listed(user_agent: &[u8]) -> bool {
    static BOTS: LazyLock<Bots> = LazyLock::new(Bots::default);
    let mut name = lower_case(user_agent);
    for word in PEOPLE {
        if name.contains(word) {
            name = name.replace(word, "");
        }
    }
    !name.is_empty()
        && (names_any(&name, MORE_BOTS)
            || names_any(&name, HEALTH_CHECKERS)
            || BOT_STARTS.iter().any(|start| name.starts_with(start))
            || BOTS.is_bot(&name))
}

fn lower_case(user_agent: &[u8]) -> String {
    String::from_utf8_lossy(&user_agent[..user_agent.len().min(MAX_READ_BYTES)])
        .to_ascii_lowercase()
}

fn names_any(name: &str, words: &[&str]) -> bool {
    words.iter().any(|word| name.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crawler_is_no_health_checker_for_a_word_in_its_name_or_address() {
        for (agent, is_checker) in [
            ("ELB-HealthChecker/2.0", true),
            ("Consul Health Check", true),
            (
                "Mozilla/5.0+(compatible; UptimeRobot/2.0; http://www.uptimerobot.com/)",
                true,
            ),
            ("HealthNewsBot/1.0", false),
            ("PressMonitorCrawler/1.0", false),
            (
                "Mozilla/5.0 (compatible; NewsBot/1.0; +https://monitoring.example/)",
                false,
            ),
        ] {
            assert_eq!(is_health_checker(agent.as_bytes()), is_checker, "{agent}");
        }
    }

    #[test]
    fn programs_are_told_from_people() {
        let phone = |model| {
            format!(
                "Mozilla/5.0 (Linux; Android 13; {model}) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Mobile Safari/537.36"
            )
        };
        let programs = [
            "Mozilla/5.0 (compatible; GoogleBot/2.1)",
            "curl/8.5.0",
            "meta-externalagent/1.1",
            "GoogleOther",
            "node",
            "WhatsApp/2.23.20.0 A",
            "WP Rocket/Preload",
            "Go-http-client/2.0",
            "kube-probe/1.33",
            &format!("{} (compatible; GoogleOther)", phone("Nexus 5X")),
            &format!("{} SomeBot", phone("CUBOT")),
        ];
        let people = [
            "",
            "Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0",
            "Amazon CloudFront",
            &phone("CUBOT"),
            &phone("CUBOT KingKong 9"),
            &format!("{} DuckDuckGo/5", phone("K")),
        ];
        // The second time round, the verdicts are remembered ones.
        for _ in 0..2 {
            programs
                .iter()
                .for_each(|name| assert!(is_bot(name.as_bytes()), "{name}"));
            people
                .iter()
                .for_each(|name| assert!(!is_bot(name.as_bytes()), "{name}"));
        }
    }
}
