//! The verdicts as JUnit XML, which has no warning: one is a pass that says so in its output.

use anyhow::Result;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::{Graded, Verdict};

pub fn junit(all: &[Graded<'_>]) -> Result<String> {
    let test = |graded: &Graded<'_>| {
        let mut status = match graded.judgement.verdict {
            _ if graded.is_failure() => TestCaseStatus::non_success(NonSuccessKind::Failure),
            Verdict::Skip => TestCaseStatus::skipped(),
            _ => TestCaseStatus::success(),
        };
        let sentence = as_xml(&graded.sentence());
        // Some readers show the message, and others the text.
        status.set_message(sentence.clone()).set_description(sentence.clone());
        let mut test = TestCase::new(as_xml(&graded.case.name), status);
        test.set_classname("knee.grade");
        test.set_system_out(format!("{}: {sentence}", <&str>::from(graded.judgement.verdict)));
        test
    };
    let (mut report, mut suite) = (Report::new("knee grade"), TestSuite::new("knee grade"));
    suite.add_test_cases(all.iter().map(test));
    report.add_test_suite(suite);
    Ok(report.to_string()?)
}

/// XML cannot hold these two even as references. The crate takes the control characters out.
fn as_xml(text: &str) -> String {
    text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
