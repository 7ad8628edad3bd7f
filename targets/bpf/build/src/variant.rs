//! Builds the same programs with different map layouts, as a later release might have them. The upgrade tests
//! use it.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// The structs that get a new first field, which moves all their other fields.
const GROWN: [&str; 3] = ["flow", "connection", "traffic"];

/// Copies `directory` and the `shared` directories of `root` into `out`, with changed layouts. Returns the
/// paths that replace `root` and `directory`.
pub fn sources(root: &Path, shared: &[&str], directory: &str, out: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let (targets, own) = (out.join("variant"), out.join("variant/own"));
    let shared = shared.iter().map(|shared| (root.join(shared), targets.join(shared)));
    for (from, to) in shared.chain([(directory.into(), own.clone())]) {
        fs::create_dir_all(&to)?;
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            let text = fs::read_to_string(entry.path())?;
            let text = match entry.file_name().to_str() {
                Some(name) if name.ends_with("layout.h") => {
                    text.split_inclusive("\n};\n").map(rearranged).collect()
                }
                Some("maps.h") => text.replace(", 131072,", ", 131073,").replace(", 8192,", ", 8193,"),
                _ => text,
            };
            fs::write(to.join(entry.file_name()), text)?;
        }
    }
    Ok((targets, own))
}

/// Changes the layout of the struct at the end of `text`. A 64-bit first field moves to the end, which never
/// adds padding.
fn rearranged(text: &str) -> String {
    let parts = text.strip_suffix("};\n").and_then(|text| text.rsplit_once(" {\n"));
    let Some((head, body)) = parts.filter(|(_, body)| body.contains(';')) else { return text.into() };
    let mut fields: Vec<_> = body.lines().filter(|line| line.ends_with(';')).collect();
    if fields.first().is_some_and(|first| first.starts_with("\t__u64 ")) {
        fields.rotate_left(1);
    }
    if GROWN.iter().any(|name| head.ends_with(&format!("\nstruct {name}"))) {
        fields.insert(0, "\t__u32 added[2];");
    }
    format!("{head} {{\n{}\n}};\n", fields.join("\n"))
}
