//! Each module of `src/` uses only those below it in the table of `docs/design/architecture.md`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::in_repository;

const NOT_LAYERS: [&str; 4] = ["lib", "main", "testing", "fuzzing"];

/// From the top down.
fn layers() -> Vec<String> {
    let manual = fs::read_to_string(in_repository("docs/design/architecture.md")).unwrap();
    let table = manual.lines().skip_while(|line| !line.starts_with("| Layer |")).skip(2);
    table.map_while(|row| Some(row.split('`').nth(1)?.to_owned())).collect()
}

fn rust_files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| rust_files(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().filter(|it| *it == "rs").map(|_| path.into())),
    }
}

/// The top-level modules that `code` names, in a file `depth` modules below the crate's root. A path
/// that hides which, such as `crate::{a, b}`, gives an empty name.
fn modules_used(code: &str, depth: usize) -> BTreeSet<&str> {
    let (before, tests) = code.split_once("#[cfg(test)]\nmod tests {").unwrap_or((code, ""));
    let after = tests.split_once("\n}\n").map_or("", |(_, after)| after);
    let by_super = "super::".repeat(depth);
    let paths = [before, after]
        .into_iter()
        .flat_map(|code| code.split("crate::").skip(1).chain(code.split(&by_super).skip(1)));
    paths
        .map(|path| path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap())
        .collect()
}

#[test]
fn no_import_points_upward() {
    let (layers, root, mut upward) = (layers(), in_repository("src"), Vec::new());
    let mut found = BTreeSet::new();
    for file in rust_files(&root) {
        let path = file.strip_prefix(&root).unwrap().with_extension("");
        let path = if path.ends_with("mod") { path.parent().unwrap() } else { &path };
        let module = path.iter().next().unwrap().to_str().unwrap();
        if NOT_LAYERS.contains(&module) {
            continue;
        }
        let rank = layers
            .iter()
            .position(|it| it == module)
            .unwrap_or_else(|| panic!("{module} is no layer"));
        found.insert(rank);
        let code = fs::read_to_string(&file).unwrap();
        for used in modules_used(&code, path.iter().count()) {
            if used != "testing" && !layers[rank..].iter().any(|it| it == used) {
                upward.push(format!("{} uses `{used}`", path.display()));
            }
        }
    }
    assert_eq!((upward, found.len()), (Vec::new(), layers.len()));
}

#[test]
fn the_check_sees_every_way_to_name_a_module() {
    let code = "use crate::a::X; use super::super::b; use super::near; fn f() { crate::c::g() } use crate::{d, e};";
    assert_eq!(modules_used(code, 2), ["", "a", "b", "c"].into());
    let code = "#[cfg(test)]\nmod tests {\n    use crate::a;\n}\nuse crate::b;";
    assert_eq!(modules_used(code, 1), ["b"].into());
}
