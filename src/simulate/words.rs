//! How figures are written, in the terminal and in the report alike.

use std::time::Duration;

pub const DAY: Duration = Duration::from_secs(86_400);

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn times(load: f64) -> String {
    format!("{load:.2}×")
}

/// A number of origin workers, to about two digits.
pub fn workers(workers: f64) -> String {
    match workers {
        0.0 => "0".into(),
        ..0.0005 => "<0.001".into(),
        ..0.0995 => format!("{workers:.3}"),
        _ => format!("{workers:.2}"),
    }
}

/// As a flag or a configuration file takes it, such as `1d` or `1h30m`.
pub fn duration(time: Duration) -> String {
    if !time.is_zero() && time.as_nanos().is_multiple_of(DAY.as_nanos()) {
        return format!("{}d", time.as_secs() / DAY.as_secs());
    }
    humantime::format_duration(time)
        .to_string()
        .replace(' ', "")
}
