//! Reads the manual's pages: their fenced blocks, inline code, links and heading anchors.

use std::path::{Path, PathBuf};

pub struct Page {
    /// The path from the top of the checkout.
    pub name: String,
    pub blocks: Vec<Block>,
    /// The text outside the fenced blocks.
    pub prose: String,
}

pub struct Block {
    /// The words after the opening fence, such as `sh manual`.
    pub marker: String,
    pub code: String,
    /// The page and line, for error messages.
    pub location: String,
}

/// The absolute path of a file in the checkout.
pub fn checkout(name: impl AsRef<Path>) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

/// README.md and every page under docs/.
pub fn pages() -> Vec<Page> {
    let (mut pages, mut folders) = (vec![Page::read("README.md")], vec!["docs".to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in checkout(&folder).read_dir().unwrap() {
            let name = format!("{folder}/{}", entry.unwrap().file_name().display());
            if checkout(&name).is_dir() {
                folders.push(name);
            } else if name.ends_with(".md") {
                pages.push(Page::read(&name));
            }
        }
    }
    pages
}

/// The anchor that GitHub gives a heading line, or `None` for any other line.
pub fn anchor(line: &str) -> Option<String> {
    let title = line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' ')?.to_lowercase();
    Some(title.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-"))
}

/// The contents of each pair of backticks.
pub fn inline_code(prose: &str) -> impl Iterator<Item = &str> {
    prose.split("\n\n").flat_map(|paragraph| paragraph.split('`').skip(1).step_by(2))
}

impl Page {
    pub fn read(name: &str) -> Self {
        let text = std::fs::read_to_string(checkout(name)).unwrap();
        let mut page = Self { name: name.to_owned(), blocks: Vec::new(), prose: String::new() };
        let mut lines = text.lines().zip(1..);
        while let Some((line, number)) = lines.next() {
            let Some(marker) = line.trim_start().strip_prefix("```") else {
                page.prose.extend([line, "\n"]);
                continue;
            };
            // A block in a list item is indented like its fence.
            let indent = &line[..line.len() - line.trim_start().len()];
            let code = lines.by_ref().take_while(|(line, _)| line.trim() != "```");
            let code = code.flat_map(|(line, _)| [line.strip_prefix(indent).unwrap_or(line), "\n"]);
            let (marker, location) = (marker.to_owned(), format!("{name}:{number}"));
            page.blocks.push(Block { marker, code: code.collect(), location });
        }
        page
    }

    pub fn blocks_marked(&self, marker: &str) -> impl Iterator<Item = &Block> {
        self.blocks.iter().filter(move |block| block.marker == marker)
    }

    /// The target of each link and image.
    pub fn links(&self) -> impl Iterator<Item = &str> {
        self.prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0))
    }
}
