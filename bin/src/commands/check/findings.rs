//! What a check has found.

use std::fmt::Display;

use serde::Serialize;

use crate::output::Table;

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Subject {
    Files,
    Application,
    Addresses,
    Peers,
    Limits,
    Data,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// The node runs, but is at risk or depends on somebody else.
    Warning,
    /// The node does not start, or cannot do its work.
    Error,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: Subject,
    message: String,
}

#[derive(Default, Serialize)]
pub(super) struct Findings(Vec<Finding>);

impl Findings {
    pub(super) fn pass(&mut self, subject: Subject, message: impl Display) {
        self.0.push(Finding { level: Level::Ok, subject, message: message.to_string() });
    }

    pub(super) fn warn(&mut self, subject: Subject, message: impl Display) {
        self.0.push(Finding { level: Level::Warning, subject, message: message.to_string() });
    }

    pub(super) fn fail(&mut self, subject: Subject, message: impl Display) {
        self.0.push(Finding { level: Level::Error, subject, message: message.to_string() });
    }

    pub(super) fn errors(&self) -> usize {
        self.0.iter().filter(|finding| finding.level == Level::Error).count()
    }

    pub(super) fn table(&self) -> Table<3> {
        let mut table = Table::default();
        for Finding { level, subject, message } in &self.0 {
            let [level, subject] =
                [format!("{level:?}"), format!("{subject:?}")].map(|word| word.to_lowercase());
            table.row([&level, &subject, message]);
        }
        table
    }
}
