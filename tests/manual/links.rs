//! Follows relative links to their files and headings.

use anyhow::{Result, ensure};

use crate::page::{Page, checkout};

pub fn broken(page: &Page) -> Vec<String> {
    let relative = page.links.iter().filter(|(_, link)| !link.contains(':'));
    relative
        .filter_map(|(line, link)| follow(page, link).err().map(|error| format!("{}: {error:#}", page.place(*line))))
        .collect()
}

fn follow(page: &Page, link: &str) -> Result<()> {
    let (file, heading) = link.split_once('#').unwrap_or((link, ""));
    let path = if file.is_empty() { page.path.clone() } else { page.path.with_file_name(file) };
    ensure!(checkout().join(&path).exists(), "there is no file {}", path.display());
    if !heading.is_empty() && path.extension().is_some_and(|extension| extension == "md") {
        let anchors: Vec<_> = Page::read(&path)?.headings.iter().map(|heading| anchor(heading)).collect();
        ensure!(
            anchors.iter().any(|anchor| anchor == heading),
            "{} has no #{heading}, only {anchors:?}",
            path.display()
        );
    }
    Ok(())
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    heading.to_lowercase().replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-")
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let links = ["time.md", "../README.md#limits", "https://example.com/", "nowhere.md", "time.md#nowhere"];
    let links = (1..).zip(links.map(String::from)).collect();
    let broken = broken(&Page { path: "docs/commands.md".into(), links, ..Page::default() });
    let places: Vec<_> = broken.iter().filter_map(|message| message.split(": ").next()).collect();
    assert_eq!(places, ["docs/commands.md:4", "docs/commands.md:5"]);
}
