//! Verdicts on trials that are made up, so that their figures are known.

use super::judgement::{Judgement, ProbeResult};
use super::trial::{Sample, Source, Trial};
use super::*;
use crate::net::queue::WaitTotals;
use crate::net::router::stats::{PortStats, Tally};
use crate::net::units::Span;

fn case(name: &str) -> Case {
    Case::read(Origin::of(name).unwrap()).unwrap()
}

/// On a line of 10 Mbit/s, which takes 100 packets of 1,250 bytes in each sample. `packets` gives
/// those that are sent and those that are dropped in the sample that ends at a time.
fn trial(seconds: f64, packets: impl Fn(f64) -> (u64, u64)) -> Trial {
    let mut tally = Tally::default();
    let samples = (0..=(seconds * 10.0) as u32).map(|number| {
        let time = f64::from(number) / 10.0;
        let (sent, dropped) = if number == 0 { (0, 0) } else { packets(time) };
        (tally.tx_bytes, tally.dropped) = (tally.tx_bytes + 1250 * sent, tally.dropped + dropped);
        tally.ecn.not_ect += sent + dropped;
        let port =
            PortStats { time_s: time, capacity_bytes: Some(time * 1.25e6), ..PortStats::default() };
        Sample { port, tallies: vec![tally], retransmitted: vec![0] }
    });
    let sources = vec![Source { table: "subject".into(), on: 0.0..seconds, has_failed: false }];
    Trial { sources, samples: samples.collect(), ..Trial::default() }
}

/// A full line, whose packets wait for so many milliseconds at each time.
fn queuing(millis: impl Fn(f64) -> f64) -> Trial {
    let (mut trial, mut waits) = (trial(16.0, |_| (100, 0)), WaitTotals::default());
    for sample in &mut trial.samples {
        waits.record(Span::from_secs_f64(millis(sample.port.time_s) / 1e3));
        sample.tallies[0].queue_delay_us = waits;
    }
    trial
}

fn backs_off(dropped: u64) -> Trial {
    trial(9.5, |_| (100 - dropped, dropped))
}

#[test]
fn every_case_of_the_suite_reads_and_says_what_it_is_about() {
    for (name, _) in SUITE {
        let case = case(name);
        assert!(case.scenario.about.is_some() && case.scenario.warnings.is_empty(), "{name}");
        assert!(case.rules.figures.iter().any(|figure| !figure.limits.is_empty()), "{name}");
    }
}

#[test]
fn a_limit_gives_its_verdict_and_only_a_failure_names_an_rfc() {
    let judged = [2, 30, 90].map(|dropped| Judgement::of(&case("backs-off"), &backs_off(dropped)));
    assert_eq!(
        judged.each_ref().map(|it| it.verdict),
        [Verdict::Pass, Verdict::Warn, Verdict::Fail]
    );
    assert_eq!(
        judged.each_ref().map(|it| it.sentence.contains("RFC 8085 §3.1")),
        [false, false, true]
    );
    assert!(judged[1].sentence.contains("lost 30%") && judged[1].sentence.contains("above 20%"));
}

#[test]
fn what_cannot_be_judged_never_passes() {
    let judge = |trial: &Trial| {
        let judgement = Judgement::of(&case("backs-off"), trial);
        (judgement.verdict, judgement.sentence)
    };
    let mut failed = backs_off(0);
    failed.sources[0].has_failed = true;
    for (trial, verdict, words) in [
        (Trial { fell_behind: true, ..backs_off(0) }, Verdict::Skip, "fell behind"),
        (trial(7.0, |_| (100, 0)), Verdict::Skip, "ended after 7 s"),
        (
            trial(9.5, |time| (if time < 7.05 { 100 } else { 0 }, 0)),
            Verdict::Skip,
            "nothing came after 7 s",
        ),
        (failed, Verdict::Warn, "with an error"),
    ] {
        let (found, sentence) = judge(&trial);
        assert!(found == verdict && sentence.contains(words), "{found:?}: {sentence}");
    }
    let excuse = |sent, name| {
        Some(ProbeResult::of(trial(4.0, |_| (sent, 0))).excuse_from(&case(name))?.sentence)
    };
    assert!(excuse(5, "backs-off").unwrap().contains("too little"));
    assert!(excuse(100, "heeds-ce").unwrap().contains("does not send ECT"));
    assert_eq!(excuse(100, "backs-off"), None);
}

#[test]
fn a_start_counts_from_the_first_packet_and_a_recovery_from_its_time() {
    let rising = trial(12.0, |time| (if time > 6.05 { 100 } else { u64::from(time > 1.05) }, 0));
    let reaches = |from| measure::Measure::Reaches.of(&rising, "subject", from..12.0);
    assert!((reaches(0.0) - 5.15).abs() < 1e-9 && (reaches(5.0) - 1.15).abs() < 1e-9);
    let stalled = Judgement::of(
        &case("black-hole"),
        &trial(12.0, |time| (if time < 3.05 { 100 } else { 0 }, 0)),
    );
    let Judgement { verdict, sentence, .. } = stalled;
    assert!(verdict == Verdict::Warn && sentence.contains("over "), "{sentence}");
}

#[test]
fn a_ratio_to_almost_nothing_is_no_figure() {
    let late = trial(9.5, |time| (if time < 2.5 { 1 } else { 100 }, 0));
    assert_eq!(Judgement::of(&case("black-hole"), &late).verdict, Verdict::Skip);
}

#[test]
fn a_sender_that_cannot_fill_the_line_does_not_pass_for_keeping_its_queue_short() {
    let (case, steady) = (case("deep-buffer"), queuing(|_| 2.0));
    for (probed, verdict) in [(90, Verdict::Skip), (200, Verdict::Pass)] {
        let mut judgement = Judgement::of(&case, &steady);
        ProbeResult::of(trial(4.0, |_| (probed, 0))).discount(&case, &mut judgement);
        assert_eq!(judgement.verdict, verdict, "{}", judgement.sentence);
    }
}

#[test]
fn a_queue_that_is_still_growing_does_not_pass() {
    let verdict =
        |millis: fn(f64) -> f64| Judgement::of(&case("deep-buffer"), &queuing(millis)).verdict;
    assert_eq!(verdict(|time| 6.0 * time), Verdict::Skip);
    assert_eq!(verdict(|time| 30.0 * time), Verdict::Warn);
    assert_eq!(verdict(|time| 70.0 + time / 2.0), Verdict::Pass);
}

#[test]
fn a_sentence_gives_the_strength_that_the_rfc_has_for_the_protocol() {
    for (name, is_tcp, verdict, words) in [
        ("backs-off", true, Verdict::Fail, "breaks a MUST of RFC 9293"),
        ("backs-off", false, Verdict::Fail, "RFC 8085 §3.1 says that it SHOULD"),
        ("black-hole", true, Verdict::Fail, "breaks a MUST of RFC 9293"),
        ("black-hole", false, Verdict::Warn, "allows a media flow 15 s"),
    ] {
        let judgement = Judgement::of(&case(name), &Trial { is_tcp, ..backs_off(90) });
        let sentence = &judgement.sentence;
        assert!(judgement.verdict == verdict && sentence.contains(words), "{sentence}");
        assert_eq!(judgement.sentence.contains("breaks"), is_tcp);
    }
}

#[test]
fn a_junit_failure_has_text_and_only_characters_that_xml_allows() {
    let case = Case { name: "odd\u{fffe}\u{1}".into(), ..case("backs-off") };
    let judgement = Judgement::of(&case, &backs_off(90));
    let graded = Graded::new(&case, judgement);
    let xml = junit(&[graded]).unwrap();
    assert!(xml.contains("its rate.</failure>") && !xml.contains(['\u{fffe}', '\u{1}']), "{xml}");
}

#[test]
fn only_a_change_for_the_worse_beyond_the_noise_is_a_regression() {
    let case = case("backs-off");
    let judgement = Judgement::of(&case, &backs_off(10));
    let earlier = Graded::new(&case, judgement);
    let baseline: Baseline =
        serde_json::from_value(serde_json::json!({ "cases": [earlier.json()] })).unwrap();
    let regressions = |trial| baseline.regressions(&case, &Judgement::of(&case, &trial));
    assert!(regressions(backs_off(0)).is_empty() && regressions(backs_off(14)).is_empty());
    assert_eq!(regressions(backs_off(16)), ["loss went from 10% to 16%"]);
    assert_eq!(regressions(trial(3.0, |_| (100, 0))), ["it can no longer be judged"]);
}
