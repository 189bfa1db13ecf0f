//! Finds the pages, and the blocks, headings and links of each.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use crate::block::{Block, Needs, Treatment};

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is inside the workspace")
}

/// The files under `root/folder`, in order, relative to `root`.
pub fn files_under(root: &Path, folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(root.join(folder)).with_context(|| format!("cannot list {}", folder.display()))? {
        let path = folder.join(entry?.file_name());
        if root.join(&path).is_dir() { files.extend(files_under(root, &path)?) } else { files.push(path) }
    }
    files.sort();
    Ok(files)
}

#[derive(Default)]
pub struct Page {
    /// Relative to the checkout.
    pub path: PathBuf,
    pub blocks: Vec<Block>,
    pub headings: Vec<String>,
    /// Each with its line.
    pub links: Vec<(usize, String)>,
}

impl Page {
    pub fn manual() -> Result<Vec<Self>> {
        let mut paths = files_under(checkout(), "docs".as_ref())?;
        for entry in fs::read_dir(checkout())? {
            paths.push(entry?.file_name().into());
        }
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
        paths.sort();
        paths.iter().map(|path| Self::read(path)).collect()
    }

    pub fn read(path: &Path) -> Result<Self> {
        let source =
            fs::read_to_string(checkout().join(path)).with_context(|| format!("cannot read {}", path.display()))?;
        let mut page = Self { path: path.into(), ..Self::default() };
        let mut text = String::new();
        let mut fence = None;
        for (event, span) in Parser::new_ext(&source, Options::ENABLE_TABLES).into_offset_iter() {
            let line = || source[..span.start].matches('\n').count() + 1;
            match event {
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::Start(Tag::CodeBlock(kind)) => {
                    text.clear();
                    fence = if let CodeBlockKind::Fenced(info) = kind { Some(info) } else { None };
                }
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push((line(), dest_url.into_string()));
                }
                Event::Text(part) | Event::Code(part) => text.push_str(&part),
                Event::End(TagEnd::Heading(_)) => page.headings.push(text.clone()),
                Event::End(TagEnd::CodeBlock) => {
                    page.add_block(line(), fence.as_deref(), &text).with_context(|| page.place(line()))?;
                }
                _ => {}
            }
        }
        Ok(page)
    }

    fn add_block(&mut self, line: usize, fence: Option<&str>, text: &str) -> Result<()> {
        let treatment = Treatment::of_fence(fence.context("expected a fenced block, found an indented one")?)?;
        let needs = match &treatment {
            Treatment::Run(shell) => shell.needs(),
            Treatment::Write { needs, .. } => *needs,
            Treatment::Expect { background, .. } => {
                let commands = || self.blocks.iter().rev().filter(|block| matches!(block.treatment, Treatment::Run(_)));
                let last = commands().next().context("expected a command before this output")?;
                // What the command in the background prints may follow from any command since.
                let since = commands().filter(|block| *background && block.section == self.headings.len());
                since.fold(last.needs, |needs, block| Needs {
                    wasm: needs.wasm || block.needs.wasm,
                    servers: needs.servers || block.needs.servers,
                    real_data: needs.real_data || block.needs.real_data,
                })
            }
            _ => Needs::default(),
        };
        self.blocks.push(Block { line, section: self.headings.len(), treatment, needs, text: text.into() });
        Ok(())
    }

    pub fn place(&self, line: usize) -> String {
        format!("{}:{line}", self.path.display())
    }
}
