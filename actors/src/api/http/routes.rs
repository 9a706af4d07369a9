//! Which handler answers which request.

use actix_web::http::header::ContentType;
use actix_web::http::{Method, StatusCode};
use actix_web::middleware::from_fn;
use actix_web::{HttpRequest, HttpResponse, Route, web};

use super::entrance::Access::{self, Limited, Open, Prompt};
use super::entrance::enter;
use super::error::{Answer, ApiError};
use super::{history, page, reconfigure, standing, submission};
use crate::config::Permission::{Administer, Read, Submit};

const OPENAPI: &str = include_str!("../../../assets/openapi.json");

/// A path, its one method, who may use it, and its handler.
type Entry = (&'static str, Method, Access, Route);

fn table() -> Vec<Entry> {
    vec![
        ("/v1/transactions", Method::POST, Limited(Submit), web::to(submission::transaction)),
        ("/v1/transactions/{id}", Method::GET, Limited(Read), web::to(history::lookup)),
        ("/v1/transactions/{id}/receipt", Method::GET, Limited(Read), web::to(history::receipt)),
        ("/v1/batches", Method::POST, Limited(Submit), web::to(submission::batch)),
        ("/v1/commits", Method::GET, Limited(Read), web::to(history::commits)),
        ("/v1/commits/stream", Method::GET, Limited(Read), web::to(history::stream)),
        ("/v1/dag", Method::GET, Limited(Read), web::to(history::dag)),
        ("/v1/query/{path:(?s).*}", Method::GET, Limited(Read), web::to(standing::query)),
        ("/v1/status", Method::GET, Prompt(&[Read]), web::to(standing::status)),
        // A client that only submits chooses its validator by the schedule.
        ("/v1/schedule", Method::GET, Prompt(&[Read, Submit]), web::to(standing::schedule)),
        ("/v1/reconfigure", Method::POST, Limited(Administer), web::to(reconfigure::reconfigure)),
        ("/healthz", Method::GET, Open, web::to(standing::health)),
        ("/metrics", Method::GET, Prompt(&[Read]), web::to(standing::metrics)),
        ("/openapi.json", Method::GET, Open, web::to(description)),
        ("/", Method::GET, Open, web::to(page::html)),
        ("/page/state", Method::GET, Prompt(&[Read]), web::to(page::state)),
        ("/page/dag", Method::GET, Limited(Read), web::to(page::dag)),
    ]
}

pub(super) fn mount(config: &mut web::ServiceConfig) {
    for (path, method, access, route) in table() {
        let allowed = method.clone();
        let accepts = actix_web::guard::fn_guard(move |request| {
            let asked = &request.head().method;
            *asked == method || (*asked == Method::HEAD && method == Method::GET)
        });
        let others = web::to(move || std::future::ready(wrong_method(&allowed)));
        let entrance = from_fn(move |api, request, next| enter(access, api, request, next));
        let resource = web::resource(path).route(route.guard(accepts)).default_service(others);
        config.service(resource.wrap(entrance));
    }
    config.default_service(web::to(unknown));
}

async fn description() -> HttpResponse {
    HttpResponse::Ok().content_type(ContentType::json()).body(OPENAPI)
}

fn wrong_method(allowed: &Method) -> HttpResponse {
    let error =
        ApiError::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes only {allowed}"));
    error.response().insert_header(("allow", allowed.as_str())).json(error.failure())
}

async fn unknown(request: HttpRequest) -> Answer {
    Err(ApiError::not_found(format!("there is no route {}", request.path())))
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use serde::Deserialize;
    use serde::de::IgnoredAny;

    use super::*;

    #[derive(Deserialize)]
    struct Description {
        paths: BTreeMap<String, BTreeMap<String, IgnoredAny>>,
    }

    /// `actors/web/tests/openapi.test.js` holds a running node's answers against the rest of it.
    #[test]
    fn the_description_has_every_route_but_the_pages_own() {
        let Description { paths } = serde_json::from_str(OPENAPI).unwrap();
        let described = paths.iter().flat_map(|(path, methods)| {
            methods.keys().map(|method| (path.clone(), method.to_uppercase()))
        });
        let served = table().into_iter().filter(|(path, ..)| !path.starts_with("/page/"));
        let served =
            served.map(|(path, method, ..)| (path.replace(":(?s).*", ""), method.to_string()));
        assert_eq!(BTreeSet::from_iter(described), BTreeSet::from_iter(served));
    }
}
