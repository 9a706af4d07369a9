//! A program of your own with all the commands of `hammerhead`: an application, its workload, an
//! invariant and a fault.
//!
//! ```sh
//! cargo run --example bank -- explore --seeds 0..20
//! cargo run --example bank -- testnet --duration 10s
//! ```

use std::process::ExitCode;

use hammerhead::Cli;
use hammerhead_actors::actix::{Actor, Context, Handler};
use hammerhead_actors::messages::{Outgoing, PeerMessage};
use hammerhead_actors::protocol::StateDigest;
use hammerhead_actors::{Application, Bytes, CommitInfo};
use hammerhead_testkit::{FaultActor, FaultContext};

const ACCOUNTS: usize = 4;
const OPENING_BALANCE: u64 = 100;

/// Written as `FROM pays TO AMOUNT`, with accounts numbered from 0.
struct Transfer {
    from: usize,
    to: usize,
    amount: u64,
}

fn parse(payload: &[u8]) -> Option<Transfer> {
    let account = |word: &str| word.parse().ok().filter(|number| *number < ACCOUNTS);
    match str::from_utf8(payload).ok()?.split(' ').collect::<Vec<_>>()[..] {
        [from, "pays", to, amount] => {
            Some(Transfer { from: account(from)?, to: account(to)?, amount: amount.parse().ok()? })
        }
        _ => None,
    }
}

pub(crate) struct Bank {
    pub(crate) balances: [u64; ACCOUNTS],
}

impl Default for Bank {
    fn default() -> Self {
        Self { balances: [OPENING_BALANCE; ACCOUNTS] }
    }
}

impl Application for Bank {
    fn check(&self, payload: &[u8]) -> Result<(), String> {
        parse(payload).map(drop).ok_or_else(|| "expected `FROM pays TO AMOUNT`".into())
    }

    fn execute(&mut self, payload: &[u8], _: &CommitInfo) -> Bytes {
        let Some(Transfer { from, to, amount }) = parse(payload) else { return "malformed".into() };
        let Some(left) = self.balances[from].checked_sub(amount) else { return "overdraft".into() };
        self.balances[from] = left;
        self.balances[to] += amount;
        "paid".into()
    }

    fn query(&self, account: &str) -> Option<Bytes> {
        Some(self.balances.get(account.parse::<usize>().ok()?)?.to_string().into())
    }

    /// Four balances are as short as a hash, so they can stand for themselves.
    fn state_digest(&self) -> Option<StateDigest> {
        self.snapshot()?[..].try_into().ok().map(StateDigest)
    }

    fn snapshot(&self) -> Option<Bytes> {
        Some(self.balances.map(u64::to_le_bytes).concat().into())
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<(), String> {
        let (balances, []) = snapshot.as_chunks() else {
            return Err("a balance is cut off".into());
        };
        let balances: [[u8; 8]; ACCOUNTS] =
            balances.try_into().map_err(|_| format!("expected {ACCOUNTS} balances"))?;
        self.balances = balances.map(u64::from_le_bytes);
        Ok(())
    }
}

/// The transaction with this number in a load. Some of them overdraw.
fn transfer(number: u64) -> Bytes {
    let accounts = ACCOUNTS as u64;
    format!("{} pays {} {}", number % accounts, number / 3 % accounts, number * 37 % 150).into()
}

fn money_is_conserved(bank: &Bank) -> Result<(), String> {
    match bank.balances.iter().sum::<u64>() {
        total if total == ACCOUNTS as u64 * OPENING_BALANCE => Ok(()),
        total => Err(format!("the bank holds {total}")),
    }
}

/// A validator that votes for everybody but the leader.
struct Snub(FaultContext);

impl Actor for Snub {
    type Context = Context<Self>;
}

impl Handler<Outgoing> for Snub {
    type Result = ();

    fn handle(&mut self, outgoing: Outgoing, _: &mut Context<Self>) {
        match &outgoing.message {
            PeerMessage::Vote(vote)
                if self.0.leader(vote.vertex.round) == Some(vote.vertex.author) => {}
            _ => self.0.pass(outgoing),
        }
    }
}

pub(crate) fn cli() -> Cli {
    Cli::new()
        .application(Bank::default)
        .workload(transfer)
        .invariant_on("money-is-conserved", money_is_conserved)
        .fault("snub", FaultActor::new(Snub).intercepts::<Outgoing>().byzantine())
}

fn main() -> ExitCode {
    cli().main()
}
