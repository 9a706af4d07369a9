//! An application that fails stops its node with the cause, and a restart loses nothing.

use tendermint_proto::v0_38::abci::response::Value as Answer;
use tendermint_proto::v0_38::abci::{
    ExecTxResult, ResponseCommit, ResponseException, ResponseFinalizeBlock,
};

use super::strict::{Misstep, Strict, frame};
use crate::network::{Network, transaction};

#[tokio::test]
async fn each_failure_stops_the_node_and_the_transaction_then_executes_once() {
    let exception = frame(Answer::Exception(ResponseException { error: "disk\nfull".into() }));
    let tx_results = vec![ExecTxResult::default(); 2];
    let too_many = ResponseFinalizeBlock { tx_results, ..Default::default() };
    let answering = |answer| Misstep::Send(frame(answer));
    let cases = [
        ("CheckTx", Misstep::HangUp, "the connection was lost"),
        ("FinalizeBlock", Misstep::HangUp, "the connection was lost"),
        // The application has the block, and the node has no record of it.
        ("Commit", Misstep::HangUp, "the connection was lost"),
        ("FinalizeBlock", Misstep::Send(exception), r#"it raised an exception: "disk\nfull""#),
        (
            "FinalizeBlock",
            answering(Answer::FinalizeBlock(too_many)),
            "2 results for 1 transactions",
        ),
        ("FinalizeBlock", answering(Answer::Commit(ResponseCommit::default())), "not what ABCI"),
        ("Commit", Misstep::Send(vec![2, 0xff, 0xff]), "its answer is malformed"),
        ("CheckTx", Misstep::Send(vec![0xff, 0xff, 0xff, 0xff, 0x7f]), "the limit is 256 MiB"),
        ("CheckTx", Misstep::Send(vec![0xff; 64]), "its answer is malformed"),
    ];
    let network = Network::brisk("--validators 1");
    let application = Strict::behind(&network, 0, 0);
    let mut network = network.all_started().await;
    let count = cases.len();
    for (number, (call, misstep, cause)) in (1..).zip(cases) {
        application.state().misstep = Some((call, misstep));
        let sent = transaction(number, "pay");
        let error = network.client(0).execute(&sent).await.unwrap_err();
        assert!(!matches!(error, hammerhead_net::ClientError::Rejected { .. }), "{error}");
        assert_eq!(network.ended(0).await, Some(1));
        let log = network.log(0);
        let last = log.lines().last().unwrap();
        assert!(last.contains(&format!("{call}: ")) && last.contains(cause), "{log}");
        assert!(!log.contains("panic"), "{log}");

        network.start(&[0]).await;
        assert_eq!(network.result_of(0, number, "pay").await["gas_used"], number as u64);
    }
    network.await_answer(0, "count", &count.to_string()).await;

    application.state().misstep = Some(("Query", Misstep::HangUp));
    assert!(network.client(0).query("count").await.is_err());
    assert_eq!(network.ended(0).await, Some(1));
    assert_eq!(application.state().genesis.len(), 1);
}
