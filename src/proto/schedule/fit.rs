//! Whether a window has room for a delivery, beside the others that share its channel.
//!
//! The channel is taken as a fluid that flows to the open windows by their weights, as the sender
//! shares it. Times are seconds, from any one moment.

/// One window of one delivery.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Load {
    pub(crate) start: f64,
    pub(crate) stop: f64,
    /// How long its files take with the channel to themselves.
    pub(crate) work: f64,
    pub(crate) weight: f64,
    /// The part of the channel that it goes on wanting afterwards, as a carousel does.
    pub(crate) upkeep: f64,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Misfit {
    /// How long the window would have to be.
    pub(crate) takes: f64,
    /// By how much the rate would have to rise instead.
    pub(crate) speed: f64,
    /// It fits, but this one of the others then no longer would.
    pub(crate) displaces: Option<usize>,
}

/// How long `load` takes to send everything once, whatever its stop.
pub(crate) fn takes(load: Load, others: &[Load]) -> f64 {
    let end = finishes(&[others, &[Load { stop: f64::MAX, ..load }]].concat(), 1.0)[others.len()];
    end.map_or(load.work, |end| end - load.start)
}

pub(crate) fn fit(load: Load, others: &[Load]) -> Result<(), Misfit> {
    let before = finishes(others, 1.0);
    let all = [others, &[load]].concat();
    let first_to_miss = |speed| {
        let after = finishes(&all, speed);
        let misses = |&i: &usize| after[i].is_none() && before.get(i).is_none_or(Option::is_some);
        (0..after.len()).rfind(misses)
    };
    let Some(missing) = first_to_miss(1.0) else {
        return Ok(());
    };
    let (mut slow, mut fast) = (1.0f64, 1e12);
    while fast > slow * 1.001 {
        let speed = (slow * fast).sqrt();
        if first_to_miss(speed).is_some() { slow = speed } else { fast = speed }
    }
    Err(Misfit {
        takes: takes(load, others),
        speed: fast,
        displaces: Some(missing).filter(|&i| i < others.len()),
    })
}

/// When each load has been sent once, if that is before its stop.
fn finishes(loads: &[Load], speed: f64) -> Vec<Option<f64>> {
    let mut left: Vec<_> = loads.iter().map(|load| load.work).collect();
    let mut finished = vec![None; loads.len()];
    let mut now = loads.iter().map(|load| load.start).fold(f64::MAX, f64::min);
    while now < f64::MAX {
        let open = (0..loads.len()).filter(|&i| (loads[i].start..loads[i].stop).contains(&now));
        let wants = open.filter_map(|i| match finished[i] {
            None => Some((i, f64::INFINITY)),
            Some(_) => (loads[i].upkeep > 0.0).then_some((i, loads[i].upkeep)),
        });
        let mut rates = divide(speed, wants.collect(), loads);
        rates.retain(|&(i, _)| finished[i].is_none());
        let edges = loads.iter().flat_map(|load| [load.start, load.stop]).filter(|&at| at > now);
        let ends: Vec<_> = rates.iter().map(|&(i, rate)| now + left[i].max(0.0) / rate).collect();
        let next = edges.chain(ends.iter().copied()).fold(f64::MAX, f64::min);
        for ((i, rate), end) in rates.into_iter().zip(ends) {
            left[i] -= rate * (next - now);
            finished[i] = (end <= next).then_some(end);
        }
        now = next;
    }
    finished
}

/// Shares a rate by weight. What a load does not want goes to the rest.
fn divide(mut rate: f64, mut wants: Vec<(usize, f64)>, loads: &[Load]) -> Vec<(usize, f64)> {
    wants.sort_by(|a, b| (a.1 / loads[a.0].weight).total_cmp(&(b.1 / loads[b.0].weight)));
    let mut weights: f64 = wants.iter().map(|&(i, _)| loads[i].weight).sum();
    for (i, want) in &mut wants {
        *want = want.min(rate * loads[*i].weight / weights);
        rate -= *want;
        weights -= loads[*i].weight;
    }
    wants
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(start: f64, stop: f64, work: f64, weight: f64) -> Load {
        Load { start, stop, work, weight, upkeep: 0.0 }
    }

    fn fit(load: Load, others: &[Load]) -> Result<f64, Misfit> {
        super::fit(load, others).map(|()| takes(load, others))
    }

    #[test]
    fn alone_it_takes_its_own_time_or_says_what_it_needs() {
        assert_eq!(fit(load(5.0, 20.0, 10.0, 2.0), &[]), Ok(10.0));
        assert_eq!(fit(load(5.0, 20.0, 0.0, 2.0), &[]), Ok(0.0));
        let misfit = fit(load(5.0, 9.0, 10.0, 2.0), &[]).unwrap_err();
        assert_eq!((misfit.takes, misfit.displaces), (10.0, None));
        assert!((2.5..2.51).contains(&misfit.speed));
    }

    #[test]
    fn a_neighbour_takes_its_share_while_it_has_work() {
        // A fifth of the rate for 10 s, and then all of it.
        assert_eq!(fit(load(0.0, 99.0, 5.0, 1.0), &[load(0.0, 99.0, 8.0, 4.0)]), Ok(13.0));
        let carousel = Load { upkeep: 0.25, ..load(-50.0, 99.0, 1.0, 4.0) };
        assert_eq!(fit(load(0.0, 99.0, 6.0, 1.0), &[carousel]), Ok(8.0));
    }

    #[test]
    fn it_may_not_crowd_out_one_that_fits_but_ignores_one_that_never_did() {
        let urgent = load(0.0, 99.0, 8.0, 4.0);
        assert_eq!(fit(urgent, &[load(0.0, 10.0, 5.0, 1.0)]).unwrap_err().displaces, Some(0));
        assert_eq!(fit(urgent, &[load(0.0, 10.0, 50.0, 1.0)]), Ok(10.0));
    }
}
