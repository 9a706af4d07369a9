//! The client of one node.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, stream};
use hammerhead_protocol::{
    CommitIndex, Receipt, Round, StagingOrder, Trace, Transaction, TransactionId,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;

use super::answer::Answer;
use super::{ClientBuilder, ClientError};
use crate::api::{
    Accepted, BatchExecuted, BatchProgress, Commit, Executed, ExecutedTransaction, Failure,
    Outcome, Staged, Standings, Status,
};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// Talks to one node, under tokio. Clones share their connections.
///
/// It uses no proxy and follows no redirect, so a request goes only where the URL says.
#[derive(Debug, Clone)]
pub struct NodeClient {
    http: reqwest::Client,
    url: Arc<str>,
    timeout: Duration,
}

impl NodeClient {
    /// A client of the node at `url`, such as `http://127.0.0.1:8000`. It connects when it is used.
    /// For a token or a private certificate authority, use a [`ClientBuilder`].
    pub fn new(url: impl AsRef<str>) -> Result<Self, ClientError> {
        ClientBuilder::default().node(url)
    }

    pub(super) fn on(http: reqwest::Client, url: String) -> Self {
        Self { http, url: url.into(), timeout: DEFAULT_TIMEOUT }
    }

    /// How long to wait for an answer, and again for a stored batch to execute: 30 s by default.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The node's URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Where the node stands.
    pub async fn status(&self) -> Result<Status, ClientError> {
        self.json(self.get("status")).await
    }

    /// Who leads, and who is demoted.
    pub async fn schedule(&self) -> Result<Standings, ClientError> {
        self.json(self.get("schedule")).await
    }

    /// Up to `limit` commits from index `from` on, and never more than 1,000.
    pub async fn commits(
        &self,
        from: CommitIndex,
        limit: usize,
    ) -> Result<Vec<Commit>, ClientError> {
        self.json(self.get(&format!("commits?from={from}&limit={limit}"))).await
    }

    /// Every commit from index `from` on, with its transactions. The stream ends after an error;
    /// subscribe again from the next index to miss nothing.
    pub async fn subscribe(
        &self,
        from: CommitIndex,
    ) -> Result<
        impl Stream<Item = Result<Commit<Vec<ExecutedTransaction>>, ClientError>> + Send + Unpin + use<>,
        ClientError,
    > {
        self.subscribe_tagged(from, &[]).await
    }

    /// The same with only those transactions that have all of `tags`, each a key without `=` and
    /// its value. A commit in which none does still comes, empty.
    pub async fn subscribe_tagged(
        &self,
        from: CommitIndex,
        tags: &[(&str, &str)],
    ) -> Result<
        impl Stream<Item = Result<Commit<Vec<ExecutedTransaction>>, ClientError>> + Send + Unpin + use<>,
        ClientError,
    > {
        let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
        let filter =
            tags.iter().map(|&(key, value)| format!("&tag={}={}", encode(key), encode(value)));
        let request = self.get(&format!("commits/stream?from={from}{}", String::from_iter(filter)));
        let answer = within(self.timeout, Answer::to(request, &self.url)).await?;
        let next = |mut answer: Answer| async { Ok(Some((answer.line().await?, answer))) };
        Ok(Box::pin(stream::try_unfold(answer, next)))
    }

    /// The vertices from round `first` to `last`.
    pub async fn dag(&self, first: Round, last: Round) -> Result<Trace, ClientError> {
        self.json(self.get(&format!("dag?from={first}&to={last}"))).await
    }

    /// The application's answer to `path`, if it has one.
    pub async fn query(&self, path: &str) -> Result<Option<Bytes>, ClientError> {
        self.ask(path, "").await
    }

    /// The same, reflecting every transaction that any node had confirmed before this call.
    pub async fn query_fresh(&self, path: &str) -> Result<Option<Bytes>, ClientError> {
        self.ask(path, "?fresh=true").await
    }

    async fn ask(&self, path: &str, parameters: &str) -> Result<Option<Bytes>, ClientError> {
        if matches!(path, "." | "..") {
            return Err(ClientError::Setup(format!("a URL cannot carry the path `{path}`")));
        }
        let request =
            self.get(&format!("query/{}{parameters}", utf8_percent_encode(path, NON_ALPHANUMERIC)));
        let read = async { Answer::to(request, &self.url).await?.bytes().await };
        if_found(within(self.timeout, read).await)
    }

    /// The commit that executed `id`, if that was within the deduplication window.
    pub async fn lookup(&self, id: TransactionId) -> Result<Option<CommitIndex>, ClientError> {
        let executed = self.json::<Executed>(self.get(&format!("transactions/{id}"))).await;
        if_found(executed.map(|executed| executed.commit))
    }

    /// The proof that `id` executed in `commit`, once a signed checkpoint covers it. It is yet to be
    /// [verified](Receipt::verify).
    pub async fn receipt(
        &self,
        id: TransactionId,
        commit: CommitIndex,
    ) -> Result<Option<Receipt>, ClientError> {
        let request = self.get(&format!("transactions/{id}/receipt?commit={commit}"));
        match if_found(self.json::<Receipt>(request).await)? {
            Some(other) if (other.id, other.commit) != (id, commit) => {
                Err(ClientError::BadAnswer("it names another transaction or commit".into()))
            }
            receipt => Ok(receipt),
        }
    }

    /// Has a validator endorse or review the committee of `order`, which must be signed with its key.
    pub async fn reconfigure(&self, order: &StagingOrder) -> Result<Staged, ClientError> {
        self.json(self.http.post(format!("{}/v1/reconfigure", self.url)).json(order)).await
    }

    /// Submits a transaction, and waits until it has executed. The outcome of a retry has no result
    /// if the node has pruned its commit.
    pub async fn execute(&self, transaction: &Transaction) -> Result<Outcome, ClientError> {
        let outcome = within(self.timeout, async {
            let answer = Answer::to_any(self.submission(transaction, true), &self.url).await?;
            if answer.status() != StatusCode::GONE {
                return answer.if_success().await?.json::<Outcome>().await;
            }
            let Failure { commit, error, .. } = answer.json().await?;
            Ok(Outcome::new(transaction.id(), commit.ok_or(ClientError::BadAnswer(error))?, None))
        });
        let outcome = outcome.await?;
        confirm(outcome.id, transaction).map(|_| outcome)
    }

    /// Submits a transaction, and waits only until it is on the node's disk.
    pub async fn enqueue(&self, transaction: &Transaction) -> Result<TransactionId, ClientError> {
        let accepted: Accepted = self.json(self.submission(transaction, false)).await?;
        confirm(accepted.id, transaction)
    }

    /// Submits the transactions that [`Transaction::encode_into`] wrote to `body`, all or none,
    /// and waits until they are on the node's disk.
    pub async fn submit_batch(&self, body: Bytes) -> Result<BatchTicket, ClientError> {
        self.store(self.post("batches", body)).await
    }

    /// The same, but the ticket also gives [`BatchExecuted::outcomes`].
    pub async fn submit_batch_for_outcomes(&self, body: Bytes) -> Result<BatchTicket, ClientError> {
        self.store(self.post("batches?outcomes=true", body)).await
    }

    async fn store(&self, request: RequestBuilder) -> Result<BatchTicket, ClientError> {
        within(self.timeout, async {
            let mut answer = Answer::to(request, &self.url).await?;
            match answer.line().await? {
                BatchProgress::Stored { .. } => Ok(BatchTicket { answer, timeout: self.timeout }),
                other => Err(out_of_turn(other)),
            }
        })
        .await
    }

    fn submission(&self, transaction: &Transaction, wait: bool) -> RequestBuilder {
        let Transaction { nonce, payload } = transaction;
        self.post(&format!("transactions?wait={wait}&nonce={nonce}"), payload.clone())
    }

    fn get(&self, route: &str) -> RequestBuilder {
        self.http.get(format!("{}/v1/{route}", self.url))
    }

    fn post(&self, route: &str, body: Bytes) -> RequestBuilder {
        self.http.post(format!("{}/v1/{route}", self.url)).body(body)
    }

    async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, ClientError> {
        within(self.timeout, async { Answer::to(request, &self.url).await?.json().await }).await
    }
}

/// A batch that is on a node's disk. Dropping the ticket does not withdraw it.
#[derive(Debug)]
pub struct BatchTicket {
    answer: Answer,
    timeout: Duration,
}

impl BatchTicket {
    /// Waits until the batch has executed on that node.
    pub async fn executed(self) -> Result<BatchExecuted, ClientError> {
        match within(self.timeout, self.answer.json()).await? {
            BatchProgress::Executed(executed) => Ok(executed),
            other => Err(out_of_turn(other)),
        }
    }
}

fn out_of_turn(progress: BatchProgress) -> ClientError {
    match progress {
        BatchProgress::Failed(failure) => ClientError::Unavailable(failure.error),
        _ => ClientError::BadAnswer("a batch's steps are out of order".into()),
    }
}

fn confirm(id: TransactionId, sent: &Transaction) -> Result<TransactionId, ClientError> {
    let other = || ClientError::BadAnswer("it names another transaction".into());
    (id == sent.id()).then_some(id).ok_or_else(other)
}

fn if_found<T>(answer: Result<T, ClientError>) -> Result<Option<T>, ClientError> {
    match answer {
        Err(ClientError::Rejected { status, .. }) if status == StatusCode::NOT_FOUND => Ok(None),
        answer => answer.map(Some),
    }
}

pub(super) async fn within<T>(
    timeout: Duration,
    request: impl Future<Output = Result<T, ClientError>>,
) -> Result<T, ClientError> {
    tokio::time::timeout(timeout, request).await.unwrap_or(Err(ClientError::TimedOut))
}
