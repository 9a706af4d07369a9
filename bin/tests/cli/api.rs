//! The routes of the HTTP API.

use std::fs;

use futures::{StreamExt, TryStreamExt};
use hammerhead_actors::Bytes;
use hammerhead_net::ClientError;
use hammerhead_net::api::Tag;
use hammerhead_protocol::CommitIndex;
use reqwest::Method;
use serde_json::{Value, json};

use crate::lifecycle::FORGETFUL;
use crate::network::{Network, answer, assert_refused, batch, eventually, transaction};

#[tokio::test]
async fn an_idempotency_key_executes_once_whichever_validators_get_it() {
    let network = Network::started("--validators 4").await;
    let send = |node, key| {
        answer(network.post(node, "/v1/transactions", "pay").header("Idempotency-Key", key), 200)
    };
    let (first, second) = tokio::join!(send(0, "a"), send(1, "a"));
    assert_eq!(first["result"], "1");
    assert_eq!([&second, &send(2, "a").await, &send(2, "\"a\"").await], [&first; 3]);
    assert_eq!(send(3, "b").await["result"], "2");
}

#[tokio::test]
async fn a_transaction_that_is_not_waited_for_can_be_looked_up() {
    let network = Network::started("--validators 1").await;
    let accepted = answer(network.post(0, "/v1/transactions?wait=false", ""), 202).await;
    network.await_count(0, 1).await;
    let route = format!("/v1/transactions/{}", accepted["id"].as_str().unwrap());
    let found = answer(network.get(0, &route), 200).await;
    assert_eq!(found["id"], accepted["id"]);
    let (client, index) = (network.client(0), CommitIndex(found["commit"].as_u64().unwrap()));
    let commit = eventually("its commit", async || client.commits(index, 1).await.unwrap().pop());
    assert_eq!(commit.await.transactions, 1);
    assert_eq!(client.lookup(transaction(1, "never sent").id()).await, Ok(None));
    assert_eq!(client.commits(CommitIndex(u64::MAX), usize::MAX).await, Ok(vec![]));
}

#[tokio::test]
async fn a_query_names_the_very_commit_that_it_reflects() {
    let network = Network::started("--validators 1").await;
    let query = async |path: &str| {
        let response = network.get(0, &format!("/v1/query/{path}")).send().await.unwrap();
        let commit = response.headers()["hammerhead-commit"].to_str().unwrap().parse().unwrap();
        (CommitIndex(commit), response.text().await.unwrap())
    };
    let (client, mut commits, mut answers) = (network.client(0), Vec::new(), Vec::new());
    for number in 0..20 {
        let sent = transaction(number, "");
        let (outcome, racing) = tokio::join!(client.execute(&sent), query("value"));
        commits.push(outcome.unwrap().commit);
        answers.extend([racing, query("value").await]);
    }
    for (reflected, value) in answers {
        let executed = commits.iter().filter(|commit| **commit <= reflected).count();
        assert_eq!(value, executed.to_string(), "at commit {reflected}");
    }
    assert!(query("nothing").await.0 >= commits[19]);
}

#[tokio::test]
async fn a_fresh_read_on_another_node_reflects_a_confirmed_write() {
    let network = Network::started("--validators 2").await;
    for number in 1..=5 {
        network.client(0).execute(&transaction(number, "")).await.unwrap();
        let value = network.client(1).query_fresh("value").await;
        assert_eq!(value, Ok(Some(number.to_string().into())));
    }
}

#[tokio::test]
async fn every_mistake_gets_an_error_that_names_it() {
    let network = Network::started("--validators 1").await;
    for (route, status, cause) in [
        ("/v2/status", 404, "no route /v2/status"),
        ("/v1/transactions", 405, "only POST"),
        ("/v1/transactions/abc", 400, "no transaction's id"),
        (&format!("/v1/transactions/{}", "0".repeat(64)), 404, "has not executed"),
        ("/v1/commits?from=-1", 400, "`from` is `-1`"),
        ("/v1/commits?limit=", 400, "`limit` is ``"),
        ("/v1/commits?limt=5", 400, "did you mean `limit`?"),
        ("/v1/commits?from=1&from=2", 400, "twice"),
        ("/v1/commits/stream?from=first", 400, "`from` is `first`"),
        ("/v1/dag?from=5&to=4", 400, "below `from`"),
        ("/v1/query/nothing", 404, "no answer to `nothing`"),
        ("/v1/query/%FF", 400, "not UTF-8"),
        ("/v1/status?verbose", 400, "unknown parameter"),
    ] {
        assert_refused(network.get(0, route), status, cause).await;
    }
    let cut_short = batch([transaction(1, "whole"), transaction(2, "cut")]).slice(..40);
    for (route, body, status, cause) in [
        ("/v1/transactions?wait=maybe", Bytes::new(), 400, "true or false"),
        ("/v1/transactions?wiat=false", Bytes::new(), 400, "did you mean `wait`?"),
        ("/v1/transactions?nonce=1", Bytes::new(), 400, "32 hexadecimal digits"),
        ("/v1/batches", Bytes::new(), 400, "no transaction"),
        ("/v1/batches", cut_short, 400, "middle of transaction 1"),
        ("/v1/status", Bytes::new(), 405, "only GET"),
    ] {
        assert_refused(network.post(0, route, body), status, cause).await;
    }
    for (header, value, status, cause) in [
        ("Idempotency-Key", "", 400, "empty"),
        ("Idempotency-Key", "\"\"", 400, "empty"),
        ("Content-Encoding", "gzip", 415, "Content-Encoding"),
        ("Sec-Fetch-Site", "cross-site", 403, "another site"),
    ] {
        let request = network.post(0, "/v1/transactions", "x").header(header, value);
        assert_refused(request, status, cause).await;
    }
    let head = network.request(0, Method::HEAD, "/v1/status").send().await.unwrap();
    assert_eq!(head.status(), 200);
    let first = answer(network.post(0, "/v1/transactions", "x"), 200).await;
    assert_eq!(first["result"], "1", "a refused transaction has executed");
}

#[tokio::test]
async fn an_error_quotes_only_the_ends_of_a_long_input() {
    let (network, long) = (Network::started("--validators 1 --app kv").await, "é".repeat(5000));
    for (request, status, cause) in [
        (network.get(0, &format!("/{long}")), 404, "no route"),
        (network.get(0, &format!("/v1/query/{long}")), 404, "no answer"),
        (network.get(0, &format!("/v1/commits?from={long}")), 400, "give a whole number"),
        (network.get(0, &format!("/v1/commits?{long}=1")), 400, "the choices are"),
        (network.post(0, "/v1/transactions", json!({"op": long}).to_string()), 422, "unknown"),
        (network.post(0, "/v1/reconfigure", json!(long).to_string()), 400, "no staging order"),
    ] {
        let failure = answer(request, status).await;
        let error = failure["error"].as_str().unwrap();
        assert!(error.len() <= 1024 && error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn a_retry_whose_commit_is_pruned_hears_that_it_has_executed() {
    let network = Network::started(&format!("--validators 1 {FORGETFUL}")).await;
    let (client, sent) = (network.client(0), transaction(0, "pay"));
    let commit = client.execute(&sent).await.unwrap().commit;
    for number in 1.. {
        client.execute(&transaction(number, vec![7; 100_000])).await.unwrap();
        if client.status().await.unwrap().oldest_index > commit {
            break;
        }
    }
    let retried = client.execute(&sent).await.unwrap();
    assert_eq!((retried.commit, retried.result), (commit, None));
    let route = format!("/v1/transactions?nonce={}", sent.nonce);
    assert_eq!(answer(network.post(0, &route, "pay"), 410).await["commit"], commit.0);
}

#[tokio::test]
async fn an_application_s_words_and_bytes_reach_the_client_as_they_are() {
    let network = Network::started("--validators 1 --app kv").await;
    let client = network.client(0);
    let put =
        |key: &str| json!({"op": "put", "key": key, "value": format!("<b>{key}")}).to_string();
    for key in ["a", "", "a/../b//", "50%2F ü?#+\n"] {
        client.execute(&transaction(0, put(key))).await.unwrap();
        assert_eq!(client.query(key).await.unwrap().unwrap(), format!("<b>{key}"));
    }
    let response = network.get(0, "/v1/query/a").send().await.unwrap();
    assert_eq!(response.headers()["content-type"], "text/plain; charset=utf-8");
    assert_eq!(response.headers()["x-content-type-options"], "nosniff");

    assert_refused(network.post(0, "/v1/transactions", "nonsense"), 422, "send JSON such as").await;
    let mixed = batch([transaction(1, put("all or none")), transaction(2, "nonsense")]);
    let Err(ClientError::Rejected { reason, .. }) = client.submit_batch(mixed).await else {
        panic!("the batch was not rejected");
    };
    assert!(reason.starts_with("transaction 1: "), "{reason}");
    client.execute(&transaction(3, put("later"))).await.unwrap();
    assert_eq!(client.query("all or none").await, Ok(None));
}

#[tokio::test]
async fn the_stream_is_filtered_by_the_keys_that_kv_has_written() {
    let network = Network::started("--validators 1 --app kv").await;
    let (client, odd) = (network.client(0), "a=b&c ü");
    // The delete's result repeats this value, so its commit is streamed in two parts.
    let large = json!({"op": "put", "key": odd, "value": "v".repeat(600_000)});
    let keep = json!({"op": "put", "key": "other", "value": ""});
    let failed = json!({"op": "cas", "key": odd, "expected": "", "value": ""});
    let delete = json!({"op": "delete", "key": odd});
    let first = client.execute(&transaction(0, large.to_string())).await.unwrap();
    let rest = [failed, keep.clone(), delete.clone(), keep, delete];
    let rest = Vec::from_iter((1..).zip(rest).map(|(at, each)| transaction(at, each.to_string())));
    let last = client.submit_batch(batch(rest.clone())).await.unwrap().executed().await.unwrap();

    let stream = client.subscribe_tagged(CommitIndex(1), &[("key", odd)]).await.unwrap();
    let commits: Vec<_> = stream.take(last.commit.0 as usize).try_collect().await.unwrap();
    let shown = Vec::from_iter(commits.into_iter().flat_map(|commit| commit.transactions));
    assert!(shown.iter().map(|each| each.id).eq([first.id, rest[2].id(), rest[4].id()]));
    assert!(shown.iter().all(|each| each.tags == [Tag::new("key", odd)]));

    let route = |query: &str| network.get(0, &format!("/v1/commits/stream?{query}"));
    assert_refused(route("tag=key"), 400, "give KEY=VALUE").await;
    assert_refused(route(&["tag=a=b"; 17].join("&")), 400, "more than 16 times").await;
}

#[tokio::test]
async fn a_batch_reports_its_steps_and_the_stream_gives_its_transactions() {
    let network = Network::started("--validators 1").await;
    let client = network.client(0);
    let stream = client.subscribe(CommitIndex(1)).await.unwrap();
    let sent = [transaction(1, "text"), transaction(2, vec![0xFF, 0]), transaction(3, "")];
    let ticket = client.submit_batch_for_outcomes(batch(sent.clone())).await.unwrap();
    let executed = ticket.executed().await.unwrap();
    let results = executed.outcomes.iter().map(|outcome| outcome.result.clone().unwrap().0);
    assert_eq!(results.collect::<Vec<_>>(), ["1", "2", "3"]);

    let again = network.post(0, "/v1/batches", batch(sent.clone())).send().await.unwrap();
    let lines = again.text().await.unwrap();
    assert_eq!(
        lines.lines().map(|line| line.parse().unwrap()).collect::<Vec<Value>>(),
        [
            json!({"state": "stored", "count": 3}),
            json!({"state": "executed", "count": 3, "commit": executed.commit})
        ]
    );

    let commits: Vec<_> = stream.take(executed.commit.0 as usize).try_collect().await.unwrap();
    assert!(commits.iter().map(|commit| commit.index).eq(CommitIndex(1).through(executed.commit)));
    let streamed = commits.into_iter().flat_map(|commit| commit.transactions);
    assert_eq!(
        streamed.map(|streamed| (streamed.id, streamed.payload.0)).collect::<Vec<_>>(),
        sent.map(|sent| (sent.id(), sent.payload))
    );
}

#[tokio::test]
async fn an_absent_validator_is_demoted_and_the_dag_replays_to_the_same_commits() {
    let mut network = Network::new("--validators 4 --window 4 --leader-timeout 200ms");
    for node in 0..3 {
        network.configure(node, |config| config.tuning.idle_round_delay /= 10);
    }
    network.start(&[0, 1, 2]).await;
    let demoted = async || {
        let schedule = answer(network.get(0, "/v1/schedule"), 200).await;
        (schedule["demoted"] == json!([3]) && schedule["commit"].as_u64() > Some(12))
            .then_some(schedule)
    };
    let schedule = eventually("a demotion", demoted).await;
    assert!(schedule["demotions"][0]["reason"].as_str().unwrap().contains("scored 0"));
    let leaders = schedule["next_leaders"].as_array().unwrap();
    assert!(leaders.len() > 4 && leaders.iter().all(|leader| leader[1] != 3), "{schedule}");

    let trace = answer(network.get(0, "/v1/dag?from=1&to=1000000"), 200).await;
    fs::write(network.scratch.path("trace.json"), trace.to_string()).unwrap();
    let replayed = network.scratch.run("replay trace.json --json").json();
    let count = replayed.as_array().unwrap().len();
    assert!(count >= 10);
    let route = format!("/v1/commits?limit={count}");
    let applied = async || {
        let commits = answer(network.get(0, &route), 200).await;
        (commits.as_array().unwrap().len() == count).then_some(commits)
    };
    let mut commits = eventually("the commits", applied).await;
    for commit in commits.as_array_mut().unwrap() {
        for extra in ["epoch", "digest", "transactions"] {
            commit.as_object_mut().unwrap().remove(extra).unwrap();
        }
    }
    assert_eq!(commits, replayed);
}
