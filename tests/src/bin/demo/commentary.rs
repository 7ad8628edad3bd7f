//! Prints the demo's commentary. A claim that does not hold ends the demo.

use std::process::Command;

use southd_lab::Outcome;

pub fn step(text: &str) {
    println!("\n== {text}");
}

pub fn shown(command: &mut Command) {
    Outcome::of(command).stdout().lines().for_each(|line| println!("   {line}"));
}

/// Reports a result if it holds, and ends the demo if it does not.
pub fn observed(holds: bool, what: &str, verdict: &str) {
    assert!(holds, "expected: {what}: {verdict}");
    report(what, verdict);
}

/// Reports a result that has been checked already.
pub fn report(what: &str, verdict: &str) {
    println!("   {what:<44} {verdict}");
}
