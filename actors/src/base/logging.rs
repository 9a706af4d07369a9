//! A log on standard error that a node never waits for.
//!
//! Lines are formatted by their callers and written by a thread of their own. While nobody reads
//! them they are dropped, and counted in the next line that fits.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};
use slog::{Drain, Level, Logger, Never, OwnedKVList, Record, b, o};

const MAX_QUEUED_LINES: usize = 1024;
const MAX_LINE_BYTES: usize = 8 << 10;
/// How long the end of a program waits for a reader that has stopped reading.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// How a record is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LogFormat {
    /// A line for people to read.
    #[default]
    Text,
    /// A JSON object on one line, with `time`, `level`, `message` and the record's own keys.
    Json,
}

/// The least important kind of record that is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LogLevel {
    /// What stops the node.
    Error,
    /// What an operator should look into.
    #[serde(alias = "warning")]
    Warn,
    /// Changes in a healthy node.
    #[default]
    Info,
    /// The protocol's steps.
    Debug,
}

impl From<LogLevel> for Level {
    fn from(level: LogLevel) -> Self {
        match level {
            LogLevel::Error => Self::Error,
            LogLevel::Warn => Self::Warning,
            LogLevel::Info => Self::Info,
            LogLevel::Debug => Self::Debug,
        }
    }
}

/// The `[log]` of a config file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LogConfig {
    /// How a record is written.
    pub format: LogFormat,
    /// Which records are written.
    pub level: LogLevel,
}

impl LogConfig {
    /// Starts a log on standard error. Fails if the system refuses a thread.
    pub fn start(self) -> io::Result<(Logger, LogGuard)> {
        self.start_on(io::stderr())
    }

    /// Starts a log on `output`.
    pub fn start_on(self, output: impl Write + Send + 'static) -> io::Result<(Logger, LogGuard)> {
        let (lines, queue) = mpsc::sync_channel(MAX_QUEUED_LINES);
        let backlog = Arc::new(Backlog::default());
        let shared = Arc::clone(&backlog);
        thread::Builder::new().name("log".into()).spawn(move || copy(queue, output, &shared))?;
        let sink = Sink { config: self, lines, backlog: Arc::clone(&backlog), dropped: 0.into() };
        Ok((Logger::root(sink, o!()), LogGuard(backlog)))
    }
}

/// Flushes the log when dropped, waiting two seconds at most. `process::exit` skips that.
#[derive(Debug)]
#[must_use = "the log is flushed when this is dropped"]
pub struct LogGuard(Arc<Backlog>);

impl Drop for LogGuard {
    fn drop(&mut self) {
        let Backlog { lines, cleared } = &*self.0;
        cleared.wait_while_for(&mut lines.lock(), |lines| *lines > 0, FLUSH_TIMEOUT);
    }
}

/// Counts the lines that are queued or being written.
#[derive(Debug, Default)]
struct Backlog {
    lines: Mutex<usize>,
    cleared: Condvar,
}

// Nothing can panic while the count is locked.
impl std::panic::RefUnwindSafe for Backlog {}

fn copy(queue: Receiver<String>, mut output: impl Write, backlog: &Backlog) {
    for line in queue {
        // There is nowhere left to report that the log is closed.
        let _ = output.write_all(line.as_bytes()).and_then(|()| output.flush());
        let mut lines = backlog.lines.lock();
        *lines -= 1;
        if *lines == 0 {
            backlog.cleared.notify_all();
        }
    }
}

struct Sink {
    config: LogConfig,
    lines: SyncSender<String>,
    backlog: Arc<Backlog>,
    dropped: AtomicU64,
}

impl Sink {
    fn enqueue(&self, line: String) -> bool {
        let mut backlog = self.backlog.lines.lock();
        let queued = self.lines.try_send(line).is_ok();
        *backlog += usize::from(queued);
        queued
    }

    fn format(&self, record: &Record<'_>, values: &OwnedKVList) -> String {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let mut line = Vec::new();
        // Only a value's own `Display` can fail, and the line so far is still worth having.
        let _ = match self.config.format {
            LogFormat::Text => {
                slog_term::FullFormat::new(slog_term::PlainDecorator::new(&mut line))
                    .use_custom_timestamp(move |output: &mut dyn Write| write!(output, "{time}"))
                    .use_original_order()
                    .build()
                    .log(record, values)
            }
            LogFormat::Json => {
                let (level, message) = (level_name(record.level()), record.msg().to_string());
                let keys = o!("message" => message, "level" => level, "time" => time);
                slog_json::Json::new(&mut line).add_key_value(keys).build().log(record, values)
            }
        };
        one_line(&String::from_utf8_lossy(&line))
    }

    /// A line of the log's own.
    fn note(&self, level: Level, message: &str) -> String {
        let static_part = slog::record_static!(level, "");
        self.format(&Record::new(&static_part, &format_args!("{message}"), b!()), &o!().into())
    }
}

impl Drain for Sink {
    type Ok = ();
    type Err = Never;

    fn log(&self, record: &Record<'_>, values: &OwnedKVList) -> Result<(), Never> {
        if !self.is_enabled(record.level()) {
            return Ok(());
        }
        let mut line = self.format(record, values);
        if line.len() > MAX_LINE_BYTES {
            // Quoted inside a new record, so that JSON stays whole.
            let start = &line[..line.floor_char_boundary(MAX_LINE_BYTES / 4)];
            line = self.note(record.level(), &format!("cut short: {start}"));
        }
        let dropped = self.dropped.swap(0, Ordering::Relaxed);
        if dropped > 0 {
            let message = format!("{dropped} log lines were dropped: nothing read them in time");
            line.insert_str(0, &self.note(Level::Warning, &message));
        }
        if !self.enqueue(line) {
            self.dropped.fetch_add(dropped + 1, Ordering::Relaxed);
        }
        Ok(())
    }

    fn is_enabled(&self, level: Level) -> bool {
        level.is_at_least(self.config.level.into())
    }
}

fn level_name(level: Level) -> &'static str {
    match level {
        Level::Critical | Level::Error => "error",
        Level::Warning => "warn",
        Level::Info => "info",
        Level::Debug | Level::Trace => "debug",
    }
}

/// Escapes, as JSON does, all that could forge a line or steer a terminal.
fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len() + 1);
    for letter in text.strip_suffix('\n').unwrap_or(text).chars() {
        let reorders = matches!(letter, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
        match letter {
            '\n' => line.push_str("\\n"),
            _ if letter.is_control() || reorders => {
                line.push_str(&format!("\\u{:04x}", u32::from(letter)));
            }
            _ => line.push(letter),
        }
    }
    line + "\n"
}
