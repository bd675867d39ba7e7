//! The table's rows, and what their intervals say about the targets.

use std::fmt::{self, Display};
use std::fs;

use crate::figure::Figure;
use crate::options::{binary_beside, runs, scale, time_limit};
use crate::rounds::Samples;
use crate::setup::Kind;

#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    Bytes,
    BytesPerSecond,
    Cores,
    Count,
}

impl Unit {
    pub fn show(self, value: f64) -> String {
        let (value, unit) = match self {
            Self::Count => return value.to_string(),
            _ if value == 0.0 => return value.to_string(),
            Self::Seconds if value < 1e-3 => (value * 1e6, " µs"),
            Self::Seconds if value < 1.0 => (value * 1e3, " ms"),
            Self::Seconds => (value, " s"),
            Self::Bytes if value.abs() < 1e6 => (value / 1e3, " kB"),
            Self::Bytes => (value / 1e6, " MB"),
            Self::BytesPerSecond => (value / 1e9, " GB/s"),
            Self::Cores => (value * 100.0, "%"),
        };
        let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
        format!("{value:.decimals$}{unit}")
    }
}

/// What the proxy's figure is divided by.
#[derive(Clone, Copy)]
pub enum Base {
    Direct,
    Cascade,
    Other,
}

#[derive(Clone, Copy)]
enum Verdict {
    Met,
    Missed,
    /// The limit lies within the interval.
    Unsettled,
    /// There are too few samples for an interval.
    Uncertain {
        within: bool,
    },
}

impl Verdict {
    fn of(figure: &Figure, limit: f64) -> Self {
        match figure.interval() {
            Some(known) if known.high <= limit => Self::Met,
            Some(known) if known.low > limit => Self::Missed,
            Some(_) => Self::Unsettled,
            None => Self::Uncertain { within: figure.median() <= limit },
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Met => "met",
            Self::Missed => "**missed**",
            Self::Unsettled => "unsettled",
            Self::Uncertain { within: true } => "within, with no interval",
            Self::Uncertain { within: false } => "**beyond**, with no interval",
        }
    }
}

pub struct Row {
    measure: String,
    unit: Unit,
    proxy: Figure,
    direct: Option<Figure>,
    cascade: Option<(String, Figure)>,
    other: Option<(String, Figure)>,
    ratio: Option<Figure>,
    target: Option<(String, Verdict)>,
}

impl Row {
    pub fn new(measure: impl Into<String>, unit: Unit, proxy: impl Into<Figure>) -> Self {
        Self {
            measure: measure.into(),
            unit,
            proxy: proxy.into(),
            direct: None,
            cascade: None,
            other: None,
            ratio: None,
            target: None,
        }
    }

    /// With the better of the cascades, and with the floor as the other.
    pub fn of(measure: impl Into<String>, unit: Unit, samples: &Samples) -> Self {
        let cascades = [Kind::Redis, Kind::Valkey].into_iter();
        let cascades = cascades.filter_map(|kind| Some((format!("{kind:?}"), samples.of(kind)?)));
        Self {
            direct: samples.of(Kind::Direct),
            cascade: cascades.min_by(|a, b| a.1.median().total_cmp(&b.1.median())),
            other: samples.of(Kind::Floor).map(|figure| ("floor".into(), figure)),
            ..Self::new(
                measure,
                unit,
                samples.of(Kind::Proxy).or(samples.of(Kind::Node)).expect("a figure for the proxy"),
            )
        }
    }

    pub fn direct(self, figure: impl Into<Figure>) -> Self {
        Self { direct: Some(figure.into()), ..self }
    }

    pub fn cascade(self, name: impl Into<String>, figure: Figure) -> Self {
        Self { cascade: Some((name.into(), figure)), ..self }
    }

    pub fn other(self, name: impl Into<String>, figure: impl Into<Figure>) -> Self {
        Self { other: Some((name.into(), figure.into())), ..self }
    }

    pub fn ratio_to(self, base: Base) -> Self {
        Self { ratio: Some(self.proxy.over(self.figure_of(base))), ..self }
    }

    pub fn ratio_at_most(self, base: Base, limit: f64) -> Self {
        let verdict = Verdict::of(&self.proxy.over(self.figure_of(base)), limit);
        Self { target: Some((format!("≤ {limit} × {}", self.name_of(base)), verdict)), ..self.ratio_to(base) }
    }

    /// For a target that either of two limits meets. The higher one is shown.
    pub fn ratio_at_most_either(self, first: (Base, f64), second: (Base, f64)) -> Self {
        let allowed = |(base, limit): (Base, f64)| self.figure_of(base).median() * limit;
        let (base, limit) = if allowed(first) >= allowed(second) { first } else { second };
        self.ratio_at_most(base, limit)
    }

    pub fn excess_at_most(self, base: Base, limit: f64) -> Self {
        let verdict = Verdict::of(&self.proxy.paired(self.figure_of(base), |own, its| own - its), limit);
        let target = format!("≤ {} + {}", self.name_of(base), self.unit.show(limit));
        Self { target: Some((target, verdict)), ..self.ratio_to(base) }
    }

    pub fn at_most(self, limit: f64) -> Self {
        Self { target: Some((format!("≤ {}", self.unit.show(limit)), Verdict::of(&self.proxy, limit))), ..self }
    }

    fn figure_of(&self, base: Base) -> &Figure {
        let figure = match base {
            Base::Direct => self.direct.as_ref(),
            Base::Cascade => self.cascade.as_ref().map(|(_, figure)| figure),
            Base::Other => self.other.as_ref().map(|(_, figure)| figure),
        };
        figure.expect("a figure to compare with")
    }

    fn name_of(&self, base: Base) -> &str {
        match base {
            Base::Direct => "direct",
            Base::Cascade => "cascade",
            Base::Other => self.other.as_ref().map_or("", |(name, _)| name),
        }
    }
}

fn with_interval(figure: &Figure, show: impl Fn(f64) -> String) -> String {
    let known = figure.interval().map(|known| format!(" ({} to {})", show(known.low), show(known.high)));
    show(figure.median()) + &known.unwrap_or_default()
}

impl Display for Row {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |figure: &Figure| self.unit.show(figure.median());
        let named = |(name, figure): &(String, Figure)| format!("{} ({name})", show(figure));
        let show_ratio = |ratio: &Figure| with_interval(ratio, |value| format!("{value:.2}"));
        let cells = [
            Some(self.measure.clone()),
            self.direct.as_ref().map(show),
            self.cascade.as_ref().map(named),
            self.other.as_ref().map(named),
            Some(with_interval(&self.proxy, |value| self.unit.show(value))),
            self.ratio.as_ref().map(show_ratio),
            self.target.as_ref().map(|(target, _)| target.clone()),
            self.target.as_ref().map(|(_, verdict)| verdict.label().to_owned()),
            Some(self.proxy.samples.len().to_string()),
            self.proxy.over_beside().as_ref().map(show_ratio),
        ];
        write!(out, "| {} |", cells.map(Option::unwrap_or_default).join(" | "))
    }
}

pub fn print_header() {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    println!(
        "{} cores of {}, Linux {}. Medians and their 95% intervals, from {} rounds or as many as fit in {:?}, at \
         scale {}. The master is Valkey 9.1; the cascade is the better of Redis 8.8 and Valkey 9.1.\n",
        std::thread::available_parallelism().map_or(1, usize::from),
        model.map_or("an unknown CPU", |(_, name)| name),
        kernel.trim(),
        runs(),
        time_limit(),
        scale(),
    );
    let beside = binary_beside().map(|binary| format!("Ratio to {}", binary.display())).unwrap_or_default();
    println!("| Measure | Direct | Cascade | Other | Proxy | Ratio | Target | Result | Rounds | {beside} |");
    println!("|---|---|---|---|---|---|---|---|---|---|");
}
