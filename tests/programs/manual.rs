//! The manual's claims that a test can check.

use std::fs::read_to_string;

#[test]
fn every_test_that_the_conformance_table_names_exists() {
    let root = env!("CARGO_MANIFEST_DIR");
    let files = ["src", "tests"]
        .into_iter()
        .flat_map(|folder| walkdir::WalkDir::new(format!("{root}/{folder}")));
    let code: String = files.filter_map(|file| read_to_string(file.unwrap().path()).ok()).collect();
    let table = read_to_string(format!("{root}/docs/conformance.md")).unwrap();
    let names: Vec<_> =
        table.split('`').skip(1).step_by(2).filter(|name| name.matches('_').count() > 2).collect();
    assert!(names.len() > 20);
    for name in names {
        assert!(
            code.contains(&format!("#[test]\nfn {name}()"))
                || code.contains(&format!(")]\nasync fn {name}()"))
                || code.contains(&format!("#[test]\n    fn {name}()")),
            "{name}"
        );
    }
}
