//! The modules use one another only as `docs/architecture.md` says.
//!
//! Privacy keeps each module out of the others' state. It cannot keep one from naming a sibling's
//! public types, so that is checked here.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// These serve all.
const COMMON: [&str; 5] = ["error", "mountinfo", "text", "time", "worker_pool"];

/// The product's files under `path`, which leaves out those that only tests use.
fn sources(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        _ if path.file_stem().is_some_and(|name| name == "tests" || name == "testing") => {
            Vec::new()
        }
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn modules_named_in(module: &str) -> BTreeSet<String> {
    let mut named = BTreeSet::new();
    for file in sources(&Path::new(ROOT).join("src").join(module)) {
        let text = fs::read_to_string(file).unwrap();
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        for rest in code.flat_map(|line| line.split("crate::").skip(1)) {
            named.insert(rest.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect());
        }
    }
    named.retain(|name: &String| name != module && !COMMON.contains(&name.as_str()));
    named
}

#[test]
fn each_module_uses_exactly_those_that_the_table_lists() {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/architecture.md")).unwrap();
    let rows = page.lines().skip_while(|line| !line.starts_with("| Module |")).skip(2);
    let quoted = |cell: &str| cell.split('`').skip(1).step_by(2).map(str::to_owned).collect();
    let mut listed = BTreeSet::<String>::new();
    for row in rows.take_while(|line| line.starts_with('|')) {
        let cells: Vec<BTreeSet<String>> = row.split('|').map(quoted).collect();
        let (module, uses) = (cells[1].first().unwrap(), &cells[3]);
        assert_eq!(&modules_named_in(module), uses, "what `{module}` uses");
        assert!(uses.is_subset(&listed), "`{module}` uses a module that is listed after it");
        listed.insert(module.clone());
    }
    let entries = fs::read_dir(Path::new(ROOT).join("src")).unwrap().map(Result::unwrap);
    let folders = entries.filter(|entry| entry.path().is_dir());
    let mut modules: BTreeSet<_> =
        folders.map(|it| it.file_name().into_string().unwrap()).collect();
    modules.retain(|name| name != "sim" && name != "fuzz");
    assert_eq!(listed, modules);
}
