//! Checks that imports run one way in every crate, and that the plan cannot reach the kernel.
//!
//! Two rules hold between the modules of a crate:
//!
//! - Among the children of one module, each taken with its descendants, imports form no circle.
//! - No module uses an item that an ancestor's own file defines, but for the crate's `Error`. An item that an
//!   ancestor only re-exports counts as that of the module that defines it.
//!
//! Test code, and the deprecated aliases in `compat.rs`, may import anything.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

/// A module or an item, from the root of its crate.
type Name = Vec<String>;

#[derive(Default)]
struct Module {
    /// Every path that it names.
    uses: BTreeSet<Name>,
    /// The names that its `use` lines bring in, with where each comes from.
    imported: BTreeMap<String, Name>,
}

/// The words and punctuation of a file up to its tests, without comments and string literals.
fn tokens(source: &str) -> Vec<&str> {
    let (mut rest, mut tokens) = (source.split("#[cfg(test)]\nmod tests {").next().unwrap(), Vec::new());
    while let Some(first) = rest.chars().next() {
        let through =
            |from: usize, end: &str| rest[from..].find(end).map_or(rest.len(), |at| from + at + end.len());
        let (length, is_code) = match first {
            _ if rest.starts_with("//") => (through(0, "\n"), false),
            _ if rest.starts_with("r#\"") => (through(3, "\"#"), false),
            _ if rest.starts_with("'\"'") => (3, false),
            _ if rest.starts_with("::") => (2, true),
            '"' => {
                let mut is_escaped = false;
                let is_end = |it| {
                    !std::mem::replace(&mut is_escaped, false)
                        && (it == '"' || {
                            is_escaped = it == '\\';
                            false
                        })
                };
                (rest[1..].find(is_end).map_or(rest.len(), |at| at + 2), false)
            }
            _ => {
                let word = rest.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap_or(rest.len());
                (word.max(first.len_utf8()), !first.is_whitespace())
            }
        };
        tokens.extend(is_code.then_some(&rest[..length]));
        rest = &rest[length..];
    }
    tokens
}

/// The paths of the `use` tree, or the one path, at the start of `tokens`. Each comes with the name that it is given.
fn paths(tokens: &mut &[&str], mut path: Name) -> Vec<(Name, String)> {
    loop {
        match **tokens {
            ["{", ..] => {
                let mut all = Vec::new();
                while let ["{" | ",", next, ..] = **tokens {
                    *tokens = &tokens[1..];
                    all.extend(if next == "}" { Vec::new() } else { paths(tokens, path.clone()) });
                }
                *tokens = &tokens[1..];
                return all;
            }
            [word, "::", ..] => {
                match word {
                    "crate" => path.clear(),
                    "super" => drop(path.pop()),
                    "self" => {}
                    _ => path.push(word.into()),
                }
                *tokens = &tokens[2..];
            }
            [word, ..] => {
                path.extend((word != "self").then(|| word.into()));
                let (alias, length) = if tokens.get(1) == Some(&"as") { (tokens[2], 3) } else { (word, 1) };
                *tokens = &tokens[length..];
                return vec![(path, alias.into())];
            }
            [] => return Vec::new(),
        }
    }
}

/// Reads a module and its descendants. `read` gives a module's source.
fn load(name: Name, read: &impl Fn(&Name) -> String, modules: &mut BTreeMap<Name, Module>) {
    let (source, mut module) = (read(&name), Module::default());
    let tokens = tokens(&source);
    for at in 0..tokens.len() {
        let before = at.checked_sub(1).map(|at| tokens[at]);
        match tokens[at..] {
            ["mod", child, ";", ..] => {
                let attributes = tokens[..at].rsplit(|it| [";", "}"].contains(it)).next().unwrap();
                if child != "compat" && !attributes.windows(3).any(|it| it == ["#", "[", "cfg"]) {
                    load([&name[..], &[child.into()]].concat(), read, modules);
                }
            }
            // A module within a file, such as the generated `layout`.
            ["mod", child, "{", ..] => {
                drop(modules.insert([&name[..], &[child.into()]].concat(), Module::default()))
            }
            // A path that begins with another crate's name comes out as a child that does not exist.
            ["use", first, ..] if first != "<" => {
                for (path, alias) in paths(&mut &tokens[at + 1..], name.clone()) {
                    module.imported.insert(alias, path.clone());
                    module.uses.insert(path);
                }
            }
            ["crate" | "super", "::", ..] if before != Some("::") => {
                module.uses.extend(paths(&mut &tokens[at..], name.clone()).into_iter().map(|(path, _)| path))
            }
            _ => {}
        }
    }
    modules.insert(name, module);
}

/// The module that defines what a path names, and the item's name. `None` if another crate does.
fn definition(path: &Name, modules: &BTreeMap<Name, Module>) -> Option<(Name, String)> {
    let length = (0..=path.len()).rev().find(|length| modules.contains_key(&path[..*length]))?;
    let (home, item) = (path[..length].to_vec(), path.get(length).cloned().unwrap_or_default());
    match modules[&home].imported.get(&item) {
        Some(origin) if origin.starts_with(&home) && !modules.contains_key(&origin[..=length]) => None,
        Some(origin) => definition(origin, modules),
        None => Some((home, item)),
    }
}

/// What breaks the two rules in one crate.
fn faults(read: impl Fn(&Name) -> String) -> BTreeSet<String> {
    let (mut modules, mut faults, mut edges) = (BTreeMap::new(), BTreeSet::new(), BTreeMap::new());
    load(Name::new(), &read, &mut modules);
    let show = |name: &[String]| [&["crate".into()], name].concat().join("::");
    for (user, module) in &modules {
        for (home, item) in module.uses.iter().filter_map(|path| definition(path, &modules)) {
            let common = user.iter().zip(&home).take_while(|(one, other)| one == other).count();
            let cause = format!("{} uses {}::{item}", show(user), show(&home));
            if common < user.len() && common < home.len() {
                edges.entry((show(&user[..=common]), show(&home[..=common]))).or_insert(cause);
            } else if common < user.len() && !(home.is_empty() && ["Error", "compat"].contains(&&*item)) {
                faults.insert(format!("{cause}, which its ancestor defines"));
            }
        }
    }
    for ((from, to), cause) in &edges {
        let (mut reached, mut queue) = (BTreeSet::new(), vec![to]);
        while let Some(next) = queue.pop() {
            queue.extend(
                edges.keys().filter(|edge| edge.0 == *next && reached.insert(&edge.1)).map(|edge| &edge.1),
            );
        }
        faults.extend(reached.contains(from).then(|| format!("{cause}, and that leads back to {from}")));
    }
    faults
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

#[test]
fn imports_run_one_way_in_every_crate() {
    let manifest = std::fs::read_to_string(root().join("Cargo.toml")).unwrap();
    let members = manifest.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    let crates: Vec<_> =
        members.split('"').skip(1).step_by(2).filter(|it| !["tests", "fuzz"].contains(it)).collect();
    assert!(crates.contains(&"agent") && crates.contains(&"controller"), "{crates:?}");
    let mut all = String::new();
    for directory in crates {
        let read = |name: &Name| {
            let path = root().join(directory).join("src").join(if name.is_empty() {
                "lib".into()
            } else {
                name.join("/")
            });
            std::fs::read_to_string(path.with_extension("rs"))
                .or_else(|_| std::fs::read_to_string(path.join("mod.rs")))
                .unwrap()
        };
        faults(read).iter().for_each(|fault| all += &format!("{directory}: {fault}\n"));
    }
    assert!(all.is_empty(), "\n{all}");
}

#[test]
fn the_check_finds_a_circle_and_a_use_of_an_ancestor() {
    let faults = |b: &str| {
        let read = |name: &Name| match name.join("::").as_str() {
            "" => "mod a; mod b; pub use a::A; pub use std::io::Read; struct Top; enum Error {}".into(),
            "a" => "mod inner; pub struct A;".into(),
            "a::inner" => "use crate::{Error, b::{self, B}};".into(),
            _ => b.to_owned(),
        };
        Vec::from_iter(faults(read))
    };
    assert_eq!(faults("use crate::Read; // crate::A\nconst B: &str = \"\\\"crate::A\";"), [""; 0]);
    assert_eq!(faults("use super::Top as Other;"), ["crate::b uses crate::Top, which its ancestor defines"]);
    let circle = faults("fn f() -> crate::A {}");
    assert_eq!(circle[1], "crate::b uses crate::a::A, and that leads back to crate::b");
}

#[test]
fn the_plan_depends_on_nothing_that_reaches_the_kernel() {
    let dependencies = |package| {
        let arguments =
            ["tree", "--locked", "--offline", "--edges", "normal", "--prefix", "none", "--package", package];
        let output = Command::new(env!("CARGO")).args(arguments).current_dir(root()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        let names = String::from_utf8(output.stdout).unwrap();
        let is_forbidden =
            |name: &&str| ["aya", "netlink", "nix", "socket2", "tokio"].iter().any(|it| name.contains(it));
        BTreeSet::from_iter(
            names.lines().filter_map(|line| line.split(' ').next()).filter(is_forbidden).map(String::from),
        )
    };
    assert_eq!(dependencies("southd-plan"), BTreeSet::new());
    assert!(dependencies("southd").contains("aya"));
}
