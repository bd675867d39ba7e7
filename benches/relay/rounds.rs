//! Lets contenders take turns, so that a change in the machine's speed touches all alike. The rounds go on until
//! the ratios between the contenders are known closely, or the time is up.

use std::time::Instant;

use crate::figure::Figure;
use crate::options::{beside, runs, time_limit, uses_proxy_binary};
use crate::setup::Kind;

/// An interval is narrow enough once its width is this share of the median.
const NARROW: f64 = 0.05;
/// More would be too many for the arithmetic of `Figure::interval`.
const MAX_ROUNDS: usize = 1_000;

/// A set-up is replaced after this many rounds, so that no figure rests on the luck of one process.
const ROUNDS_PER_SETUP: usize = 16;

/// `N` figures for each contender. The first contender is the one that is judged.
pub fn by_turns<T: Copy, const C: usize, const N: usize>(
    contenders: [T; C],
    mut sample: impl FnMut(T) -> [f64; N],
) -> [[Figure; N]; C] {
    by_short_turns(contenders, |contender| contender, |contender| sample(*contender))
}

/// Like `by_turns`, but the set-ups that `prepare` makes stand side by side for many rounds. So a turn can be short
/// enough for a shared machine, whose speed changes within seconds.
pub fn by_short_turns<T: Copy, S, const C: usize, const N: usize>(
    contenders: [T; C],
    mut prepare: impl FnMut(T) -> S,
    mut sample: impl FnMut(&mut S) -> [f64; N],
) -> [[Figure; N]; C] {
    let mut figures = [(); C].map(|()| [(); N].map(|()| Figure::default()));
    let mut setups = [(); C].map(|()| None);
    let mut setup_beside = None;
    // The turn after the contenders' is that of the other binary. It has one if the judged contender runs a proxy.
    let mut turns = Vec::from_iter(0..=C);
    let mut runs_proxy = false;
    let start = Instant::now();
    for round in 1..=MAX_ROUNDS {
        let mut take = |setup: &mut Option<S>, contender| sample(setup.get_or_insert_with(|| prepare(contender)));
        for &turn in &turns {
            if turn < C {
                let (values, used) = uses_proxy_binary(|| take(&mut setups[turn], contenders[turn]));
                runs_proxy |= turn == 0 && used;
                figures[turn].iter_mut().zip(values).for_each(|(figure, value)| figure.samples.push(value));
            } else if runs_proxy && let Some(values) = beside(|| take(&mut setup_beside, contenders[0])) {
                figures[0].iter_mut().zip(values).for_each(|(figure, value)| figure.beside.push(value));
            }
        }
        if round >= runs() && (start.elapsed() >= time_limit() || is_settled(&figures)) {
            break;
        }
        if round % ROUNDS_PER_SETUP == 0 {
            setups.iter_mut().chain([&mut setup_beside]).for_each(|setup| *setup = None);
        }
        // Otherwise each would always inherit the same neighbour's caches and unwritten pages.
        fastrand::shuffle(&mut turns);
    }
    figures
}

fn is_settled<const N: usize>(figures: &[[Figure; N]]) -> bool {
    let is_narrow =
        |figure: &Figure| figure.interval().is_some_and(|known| known.high - known.low <= NARROW * figure.median());
    let [judged, others @ ..] = figures else { return true };
    judged.iter().enumerate().all(|(index, own)| {
        let mut ratios = others.iter().map(|other| own.over(&other[index])).chain(own.over_beside());
        (!others.is_empty() || is_narrow(own)) && ratios.all(|ratio| is_narrow(&ratio))
    })
}

/// A figure that has no contender.
pub fn repeat(mut sample: impl FnMut() -> f64) -> Figure {
    let [[figure]] = by_turns([()], |()| [sample()]);
    figure
}

/// One figure for each contender.
pub fn compare<T: Copy, const C: usize>(contenders: [T; C], mut sample: impl FnMut(T) -> f64) -> [Figure; C] {
    by_turns(contenders, |contender| [sample(contender)]).map(|[figure]| figure)
}

/// One measure's figures by set-up, where lower is better.
#[derive(Default)]
pub struct Samples(Vec<(Kind, Figure)>);

impl Samples {
    pub fn take<const C: usize>(kinds: [Kind; C], sample: impl FnMut(Kind) -> f64) -> Self {
        Self(kinds.into_iter().zip(compare(kinds, sample)).collect())
    }

    pub fn by_short_turns<S, const C: usize, const N: usize>(
        kinds: [Kind; C],
        prepare: impl FnMut(Kind) -> S,
        sample: impl FnMut(&mut S) -> [f64; N],
    ) -> [Self; N] {
        let figures = by_short_turns(kinds, prepare, sample);
        std::array::from_fn(|index| Self(kinds.into_iter().zip(figures.iter().map(|of| of[index].clone())).collect()))
    }

    /// For a set-up that does not take turns with the others.
    pub fn add(&mut self, kind: Kind, value: f64) {
        match self.0.iter_mut().find(|(its, _)| *its == kind) {
            Some((_, figure)) => figure.samples.push(value),
            None => self.0.push((kind, value.into())),
        }
    }

    pub fn of(&self, kind: Kind) -> Option<Figure> {
        self.0.iter().find(|(its, _)| *its == kind).map(|(_, figure)| figure.clone())
    }
}
