//! Fuzzes the configuration, and the values in it that have a syntax of their own.

use std::path::Path;

use super::{Config, parse_address, parse_duration, parse_host, parse_size};
use crate::planner::Planner;

/// The input is a configuration's file, and its last word is also read as each kind of value.
pub fn yaml(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else {
        return;
    };
    let word = text.split_whitespace().next_back().unwrap_or_default();
    let _ = (
        parse_address(word),
        parse_duration(word),
        parse_host(word),
        parse_size(word),
    );
    let messages = match Config::from_yaml(text, Path::new("/nonexistent")) {
        Ok(config) => {
            for site in &config.sites {
                site.settings_for(word);
                Planner::new(site, config.cache.max_object_size);
            }
            config.warnings
        }
        Err(error) => vec![error],
    };
    for message in messages.iter().map(ToString::to_string) {
        assert!(
            !message.is_empty() && !message.contains(char::is_control),
            "{message:?} is not one line of text"
        );
    }
}
