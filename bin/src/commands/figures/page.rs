//! A Markdown page, parts of which the program writes.

use std::ops::Range;
use std::path::PathBuf;

use hammerhead_actors::config::FileError;

use crate::failure::{BadInput, Outcome};
use crate::output;

const OPENING: &str = "<!-- figures: ";
const END: &str = "<!-- end of figures -->";

/// What stands between `<!-- figures: NAME -->` and `<!-- end of figures -->`.
pub(super) struct Block {
    pub(super) name: &'static str,
    pub(super) text: String,
}

impl Block {
    pub(super) fn new(name: &'static str, text: String) -> Self {
        Self { name, text }
    }
}

pub(super) struct Page {
    path: PathBuf,
    text: String,
}

impl Page {
    pub(super) fn read(path: PathBuf) -> Outcome<Self> {
        let text = std::fs::read_to_string(&path).map_err(|error| FileError::new(&path, error));
        Ok(Self { text: text.bad_input()?, path })
    }

    pub(super) fn write(&self) -> Outcome {
        output::write_file(&self.path, &self.text)
    }

    pub(super) fn block(&self, name: &str) -> Outcome<&str> {
        Ok(&self.text[self.place_of(name)?])
    }

    pub(super) fn replace(&mut self, block: &Block) -> Outcome {
        let place = self.place_of(block.name)?;
        self.text.replace_range(place, &format!("\n\n{}\n\n", block.text.trim()));
        Ok(())
    }

    fn place_of(&self, name: &str) -> Outcome<Range<usize>> {
        let opening = format!("{OPENING}{name} -->");
        let place = self.text.find(&opening).and_then(|at| {
            let start = at + opening.len();
            Some(start..start + self.text[start..].find(END)?)
        });
        // If its own end is lost, the next block's must not stand in, or the prose between goes.
        let place = place.filter(|place| !self.text[place.clone()].contains(OPENING));
        let cause = || format!("there is no `{opening}` with an `{END}` of its own");
        place.ok_or_else(|| FileError::new(&self.path, cause())).bad_input()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_stands_between_a_blocks_own_markers_is_replaced() {
        let text = format!("{OPENING}open -->a {OPENING}whole -->old{END} b");
        let mut page = Page { path: "page.md".into(), text };
        page.replace(&Block::new("whole", "new\n".into())).unwrap();
        assert!(page.replace(&Block::new("open", String::new())).is_err());
        assert!(page.replace(&Block::new("absent", String::new())).is_err());
        assert_eq!(page.text, format!("{OPENING}open -->a {OPENING}whole -->\n\nnew\n\n{END} b"));
    }
}
