//! Samples, their medians, and the table's rows.

use std::fmt::{self, Display};
use std::fs;

use crate::options::{runs, scale};
use crate::setup::Kind;

pub fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    assert!(!values.is_empty(), "nothing was measured");
    values.sort_by(f64::total_cmp);
    values[((values.len() as f64 * share) as usize).min(values.len() - 1)]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    percentile(values.into_iter().collect(), 0.5)
}

/// The median of one sample from each run.
pub fn repeat(mut sample: impl FnMut() -> f64) -> f64 {
    median((0..runs()).map(|_| sample()))
}

/// Figures by set-up, where lower is better.
#[derive(Default)]
pub struct Samples(Vec<(Kind, f64)>);

impl Samples {
    /// The set-ups take turns, so that a change in the machine's speed touches all alike.
    pub fn take(kinds: &[Kind], mut sample: impl FnMut(Kind) -> f64) -> Self {
        let turns = (0..runs()).flat_map(|_| kinds);
        Self(turns.map(|&kind| (kind, sample(kind))).collect())
    }

    pub fn add(&mut self, kind: Kind, value: f64) {
        self.0.push((kind, value));
    }

    fn median(&self, kind: Kind) -> Option<f64> {
        let values: Vec<_> = self.0.iter().filter(|(its, _)| *its == kind).map(|(_, value)| *value).collect();
        (!values.is_empty()).then(|| median(values))
    }
}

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

pub struct Row {
    measure: String,
    unit: Unit,
    proxy: f64,
    direct: Option<f64>,
    cascade: Option<(String, f64)>,
    other: Option<(String, f64)>,
    base: Option<f64>,
    target: Option<(String, bool)>,
}

impl Row {
    pub fn new(measure: impl Into<String>, unit: Unit, proxy: f64) -> Self {
        Self {
            measure: measure.into(),
            unit,
            proxy,
            direct: None,
            cascade: None,
            other: None,
            base: None,
            target: None,
        }
    }

    /// With the better of the cascades.
    pub fn of(measure: impl Into<String>, unit: Unit, samples: &Samples) -> Self {
        let cascades = [Kind::Redis, Kind::Valkey].into_iter();
        let cascades = cascades.filter_map(|kind| Some((format!("{kind:?}"), samples.median(kind)?)));
        Self {
            direct: samples.median(Kind::Direct),
            cascade: cascades.min_by(|a, b| a.1.total_cmp(&b.1)),
            ..Self::new(
                measure,
                unit,
                samples.median(Kind::Proxy).or(samples.median(Kind::Node)).expect("a figure for the proxy"),
            )
        }
    }

    pub fn direct(self, value: f64) -> Self {
        Self { direct: Some(value), ..self }
    }

    pub fn cascade(self, name: impl Into<String>, value: f64) -> Self {
        Self { cascade: Some((name.into(), value)), ..self }
    }

    pub fn other(self, name: impl Into<String>, value: f64) -> Self {
        Self { other: Some((name.into(), value)), ..self }
    }

    pub fn ratio_to(self, base: Base) -> Self {
        let base = match base {
            Base::Direct => self.direct,
            Base::Cascade => self.cascade.as_ref().map(|(_, value)| *value),
            Base::Other => self.other.as_ref().map(|(_, value)| *value),
        };
        Self { base: Some(base.expect("a figure to compare with")), ..self }
    }

    pub fn ratio_at_most(self, base: Base, limit: f64) -> Self {
        let row = self.ratio_to(base);
        let met = row.base.is_some_and(|base| row.proxy <= base * limit);
        Self { target: Some((format!("≤ {limit} × {}", row.name_of(base)), met)), ..row }
    }

    pub fn excess_at_most(self, base: Base, limit: f64) -> Self {
        let row = self.ratio_to(base);
        let met = row.base.is_some_and(|base| row.proxy <= base + limit);
        let target = format!("≤ {} + {}", row.name_of(base), row.unit.show(limit));
        Self { target: Some((target, met)), ..row }
    }

    pub fn at_most(self, limit: f64) -> Self {
        Self { target: Some((format!("≤ {}", self.unit.show(limit)), self.proxy <= limit)), ..self }
    }

    fn name_of(&self, base: Base) -> &str {
        match base {
            Base::Direct => "direct",
            Base::Cascade => "cascade",
            Base::Other => self.other.as_ref().map_or("", |(name, _)| name),
        }
    }
}

impl Display for Row {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = |(name, value): &(String, f64)| format!("{} ({name})", self.unit.show(*value));
        let cells = [
            Some(self.measure.clone()),
            self.direct.map(|value| self.unit.show(value)),
            self.cascade.as_ref().map(named),
            self.other.as_ref().map(named),
            Some(self.unit.show(self.proxy)),
            self.base.map(|base| format!("{:.2}", self.proxy / base)),
            self.target.as_ref().map(|(target, _)| target.clone()),
            self.target.as_ref().map(|(_, met)| if *met { "met" } else { "**missed**" }.to_owned()),
        ];
        write!(out, "| {} |", cells.map(Option::unwrap_or_default).join(" | "))
    }
}

pub fn print_header() {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    println!(
        "{} cores of {}, Linux {}. Medians of {} runs at scale {}; \
         the headline, memory, and the slower figures that no target uses, are one run. \
         The master is Valkey 9.1; the cascade is the better of Redis 8.8 and Valkey 9.1.\n",
        std::thread::available_parallelism().map_or(1, usize::from),
        model.map_or("an unknown CPU", |(_, name)| name),
        kernel.trim(),
        runs(),
        scale(),
    );
    println!("| Measure | Direct | Cascade | Other | Proxy | Ratio | Target | Result |");
    println!("|---|---|---|---|---|---|---|---|");
}
