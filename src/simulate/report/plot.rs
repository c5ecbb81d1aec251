//! A plot of page waits removed, as inline SVG that takes its colours from the page.

use super::element;
use crate::simulate::words::percent;

const WIDTH: f64 = 480.0;
const HEIGHT: f64 = 320.0;
const LEFT: f64 = 48.0;
const RIGHT: f64 = WIDTH - 30.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 50.0;
const Y_STEP: f64 = 0.25;

pub struct Line {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

pub struct Plot {
    pub x_name: &'static str,
    /// The first and the last are the ends of the axis.
    pub x_ticks: Vec<(f64, String)>,
    pub lines: Vec<Line>,
    /// What perfect foresight would reach.
    pub bound: Vec<(f64, f64)>,
}

impl Plot {
    pub fn html(&self) -> String {
        let name = self.x_name;
        let mut svg = format!(
            r#"<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="Page waits removed. {name}">"#
        );
        svg += &self.axes();
        let points = self.path(&self.bound);
        svg += &format!(r#"<polyline class="bound" points="{points}"/>"#);
        for (index, line) in self.lines.iter().enumerate().rev() {
            let points = self.path(&line.points);
            svg += &format!(r#"<g class="line{index}"><polyline points="{points}"/>"#);
            for &(x, y) in &line.points {
                let title = element("title", &format!("{}: {}", line.name, percent(y)));
                let (x, y) = (self.x(x), self.y(y));
                svg += &format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5">{title}</circle>"#);
            }
            svg += "</g>";
        }
        svg += r#"</svg><ul class="keys">"#;
        for (index, line) in self.lines.iter().enumerate() {
            let name = element("span", &line.name);
            svg += &format!(r#"<li class="line{index}">{name}</li>"#);
        }
        svg + r#"<li class="bound"><span>perfect foresight</span></li></ul>"#
    }

    fn axes(&self) -> String {
        let mut svg = String::new();
        for step in (self.floor() / Y_STEP) as i32..=4 {
            let share = f64::from(step) * Y_STEP;
            let (y, class) = (self.y(share), if step == 0 { "zero" } else { "grid" });
            svg += &format!(r#"<path class="{class}" d="M{LEFT} {y:.1}H{RIGHT}"/>"#);
            let (x, y, label) = (LEFT - 8.0, y + 4.0, share * 100.0);
            svg += &format!(r#"<text x="{x}" y="{y:.1}" text-anchor="end">{label}%</text>"#);
        }
        let centred = |x: f64, y: f64, text: &str| {
            format!(r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{text}</text>"#)
        };
        for (x, label) in &self.x_ticks {
            svg += &centred(self.x(*x), BOTTOM + 20.0, label);
        }
        svg + &centred((LEFT + RIGHT) / 2.0, HEIGHT - 6.0, self.x_name)
    }

    /// In a small cache, prefetching can add waits.
    fn floor(&self) -> f64 {
        let points = self.lines.iter().flat_map(|line| &line.points);
        let least = points.map(|(_, y)| *y).fold(0.0, f64::min);
        // A point just under the axis needs no row of its own.
        (((least + 0.02) / Y_STEP).floor() * Y_STEP).clamp(-1.0, 0.0)
    }

    fn path(&self, points: &[(f64, f64)]) -> String {
        let point = |&(x, y): &(f64, f64)| format!("{:.1},{:.1} ", self.x(x), self.y(y));
        points.iter().map(point).collect()
    }

    fn x(&self, value: f64) -> f64 {
        let from = self.x_ticks.first().map_or(0.0, |(x, _)| *x);
        let to = self.x_ticks.last().map_or(1.0, |(x, _)| *x);
        LEFT + (RIGHT - LEFT) * (value - from) / (to - from)
    }

    fn y(&self, share: f64) -> f64 {
        TOP + (BOTTOM - TOP) * (1.0 - share.max(-1.0)) / (1.0 - self.floor())
    }
}
