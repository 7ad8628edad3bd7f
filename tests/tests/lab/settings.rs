//! Tests of mistakes in both daemons' configuration files, and of `southd doctor` on an unusual machine.

use std::path::Path;
use std::process::Command;

use southd_lab::*;

use crate::diagnosis::assert_tells;

/// No file here has enough settings for the daemon to start.
fn refusal(daemon: &str, file: &Path) -> String {
    Outcome::of(Command::new(binary(daemon)).args(["run", "--config"]).arg(file)).refusal()
}

#[test]
fn a_value_of_the_wrong_type_is_named_with_its_key_and_line() {
    let lab = Lab::new();
    for (line, expected) in [
        (
            "max-flows = \"4096\"",
            "line 2: max-flows must be a whole number from 0 to 4294967295; write it without quotes: max-flows = 4096",
        ),
        ("max_flows = -1", "max_flows must be a whole number from 0 to 4294967295, not the integer `-1`"),
        ("uplink-mbps = 0", "uplink-mbps must be a whole number from 1 to"),
        ("json = 'true'", "json must be true or false; write it without quotes"),
        ("uplink = 0", "uplink must be text in quotes, not the integer `0`"),
        ("uplink = ['eth0', 1]", "must be text in quotes, not the integer `1`"),
        ("uplink\u{a0}= 'lo'", "the line has a no-break space"),
        ("uplink = “lo”", "the line has curly quotes"),
        ("goal = true", "goal must be text in quotes"),
        ("metrics = \"here\\n\"", "metrics: it is not ADDRESS:PORT or off"),
        ("controller = [\n7640]", "controller: expected \"HOST:PORT\""),
    ] {
        let said = refusal("southd", &lab.write("southd.toml", format!("# Settings\n{line}\n")));
        assert!(said.contains(expected) && said.lines().count() == 1, "{said}");
    }
    let said = refusal("southd-controller", &lab.write("controller.toml", "listen = 7640"));
    assert!(said.contains("listen must be text in quotes"), "{said}");
}

#[test]
fn a_file_that_is_not_utf8_is_refused_with_its_encoding() {
    let (lab, text) = (Lab::new(), "# Café\r\ntls-dri = 'x'\r\n");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let marked = format!("\u{feff}{text}");
    for (bytes, expected) in [
        (utf16(&marked, u16::to_le_bytes), "is in UTF-16, and TOML must be UTF-8"),
        (utf16(&marked, u16::to_be_bytes), "iconv -f UTF-16 -t UTF-8"),
        (utf16(text, u16::to_le_bytes), "iconv -f UTF-16LE -t UTF-8"),
        (utf16(text, u16::to_be_bytes), "iconv -f UTF-16BE -t UTF-8"),
        (marked.chars().flat_map(|it| u32::from(it).to_le_bytes()).collect(), "is in UTF-32"),
        (b"\n# Caf\xe9\n".into(), "line 2: it is not UTF-8"),
        // UTF-8 with a byte-order mark is read, as far as the misspelled key.
        (marked.clone().into(), "tls-dri"),
    ] {
        for daemon in ["southd", "southd-controller"] {
            let said = refusal(daemon, &lab.write("settings.toml", &bytes));
            assert!(said.contains(expected) && said.contains("settings.toml"), "{daemon}: {said}");
        }
    }
}

#[test]
fn the_doctor_judges_a_kernel_by_what_works_and_not_by_its_version_or_a_default_path() {
    let lab = Lab::new();
    let host = Host::new(&lab, "h1", "h1");
    host.plug("uplink", &lab.router("router", &[]), &["192.0.2.11/24"]);
    host.follow_files(&lab.write("goal.json", Goal::of_hosts(&[&["192.0.2.11"]]).to_json()));
    host.settle();
    let rhel9 = "5.14.0-503.11.1.el9_5.x86_64";
    let doctor = |settings: String| {
        let script = r#"mount --bind "$0" /proc/sys/kernel/osrelease && exec "$1" doctor --config "$2""#;
        let files = [lab.write("osrelease", rhel9), binary("southd"), lab.write("southd.toml", settings)];
        Outcome::of(host.command("unshare").args(["--mount", "sh", "-c", script]).args(files))
    };
    let verdict = format!("Linux {rhel9} takes the programs");

    // The agent has its `bpf-dir` from a flag, and the doctor's own is of no use.
    let settings = format!("run-dir = {:?}\nbpf-dir = {:?}", host.directory("run"), lab.path("none"));
    assert_tells(doctor(settings), 0, &[&verdict]);

    // With no agent to ask, it loads the programs itself.
    let settings = format!(
        "node = '/loadBalancerMuxes/m1'\nuplink = 'uplink'\ngoal = 'goal.json'\nrun-dir = {:?}\nbpf-dir = {:?}",
        lab.path("none"),
        host.directory("bpf")
    );
    assert_tells(doctor(settings), 3, &["Failure agent", &verdict, "1 failure"]);
}
