//! Checks the README and the pages under `docs/`: their links lead somewhere, and their goals pass `southd check`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use southd_lab::{Outcome, example, source};

fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn pages_in(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { pages_in(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

fn pages() -> Vec<PathBuf> {
    [pages_in(&source("docs")), vec![source("README.md")]].concat()
}

/// The text of a page without its code blocks.
fn prose(page: &Path) -> String {
    read(page).split("```").step_by(2).collect()
}

/// The file and the anchor of each relative link. The anchor may be empty.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let prose = prose(page);
    let targets = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    let resolve = |target: &str| {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        (if file.is_empty() { page.to_owned() } else { page.with_file_name(file) }, anchor.to_owned())
    };
    targets.filter(|target| !target.contains("://")).map(resolve).collect()
}

/// The anchors of a page's headings, as GitHub makes them.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn each_link_leads_to_a_file_and_a_heading_that_exist() {
    let mut broken = Vec::new();
    for page in pages() {
        for (file, anchor) in links(&page) {
            if !file.exists() || !(anchor.is_empty() || anchors(&file).contains(&anchor)) {
                broken.push(format!("{}: {}#{anchor}", page.display(), file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let index = source("docs/README.md");
    let listed = BTreeSet::from_iter(links(&index).into_iter().map(|(file, _)| file));
    let mut unlisted = pages_in(&source("docs"));
    unlisted.retain(|page| *page != index && !listed.contains(page));
    assert!(unlisted.is_empty(), "{unlisted:#?}");
}

/// The JSON of a page: its `json` blocks, and the files that its commands write with `cat >NAME.json <<'END'`.
fn json_examples(page: &Path) -> Vec<Value> {
    let text = read(page);
    let between = |start, end| text.split(start).skip(1).filter_map(move |rest| rest.split(end).next());
    let parse = |json| serde_json::from_str(json).unwrap_or_else(|error| panic!("{error} in {json}"));
    between("```json\n", "```").chain(between(".json <<'END'\n", "\nEND")).map(parse).collect()
}

/// The top-level resources of a goal, by their `resourceRef`. Other JSON has none.
fn resources(json: Value) -> BTreeMap<String, Value> {
    let items = if let Value::Array(items) = json { items } else { vec![json] };
    items.into_iter().filter_map(|item| Some((item["resourceRef"].as_str()?.to_owned(), item))).collect()
}

/// The manual's examples add to the guide's goal, or replace some of its resources.
#[test]
fn each_goal_example_is_valid_on_top_of_the_guides_goal() {
    let guide = resources(serde_json::from_str(&read(&example("guide.json"))).unwrap());
    let (file, mut checked) = (tempfile::NamedTempFile::new().unwrap(), 0);
    for page in pages() {
        for mut added in json_examples(&page).into_iter().map(resources).filter(|it| !it.is_empty()) {
            let mut goal = guide.clone();
            goal.append(&mut added);
            fs::write(&file, Value::from_iter(goal.into_values()).to_string()).unwrap();
            let mut check = Command::new(env!("CARGO_BIN_EXE_southd"));
            let Outcome { out, err, .. } = Outcome::of(check.args(["check", "--strict"]).arg(file.path()));
            assert!(out.ends_with(", 0 errors, 0 warnings\n"), "{}:\n{out}{err}", page.display());
            checked += 1;
        }
    }
    assert!(checked >= 10, "only {checked} examples were found");
}

/// The Rust and C files under `directory`.
fn sources_in(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { sources_in(&path) } else { vec![path] });
    files
        .filter(|path| path.extension().is_some_and(|it| ["rs", "c", "h"].iter().any(|kind| it == *kind)))
        .collect()
}

#[test]
fn the_architecture_page_names_real_files_and_every_line_of_its_example_feature() {
    let page = read(&source("docs/internals/architecture.md"));
    let crates = ["agent", "channel", "controller", "daemon", "plan", "protocol", "tables", "targets"];
    let files_in = |text: &str| -> BTreeSet<_> {
        let prose: String = text.split("```").step_by(2).collect();
        let is_path =
            |it: &&str| it.split_once('/').is_some_and(|(top, _)| top == "tests" || crates.contains(&top));
        prose.split('`').skip(1).step_by(2).filter(is_path).map(source).collect()
    };
    files_in(&page).iter().for_each(|path| assert!(path.exists(), "{path:?}"));

    let example = page.split_once("## Adding a feature").unwrap().1.split_once("A larger feature").unwrap().0;
    let named = files_in(example);
    let text: String = named.iter().map(|path| read(path)).collect();
    for line in example.split("```").skip(1).step_by(2).flat_map(|block| block.lines().skip(1)) {
        assert!(text.contains(line), "{line}");
    }
    let sources = crates.iter().flat_map(|name| sources_in(&source(name)));
    let users = sources.filter(|path| !path.ends_with(file!()) && read(path).contains("flow_limit"));
    let users = BTreeSet::from_iter(users);
    assert!(users.len() >= 6 && users.is_subset(&named), "{users:?}");
}
