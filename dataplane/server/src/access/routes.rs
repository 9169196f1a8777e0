//! The only way to add a route: together with what it needs.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::routing::MethodRouter;

use super::Need;
use crate::failure::{self, Reply};
use crate::metrics;
use crate::node::{Node, Shared};

type Handlers = MethodRouter<Arc<Node>>;

/// Routes, each behind the gate. A path may be added again, with other methods and another need.
#[derive(Default)]
pub struct Routes(Vec<(&'static str, Need, Handlers)>);

macro_rules! adders {
    ($($adder:ident: $need:ident),*) => {
        $(
            #[doc = concat!("Adds a route with [`Need::", stringify!($need), "`].")]
            pub fn $adder(mut self, path: &'static str, handlers: Handlers) -> Self {
                self.0.push((path, Need::$need, handlers));
                self
            }
        )*
    };
}

impl Routes {
    pub fn new() -> Self {
        Self::default()
    }

    adders!(open: Open, known: Known, read: Read, write: Write, manage: Manage, observe: Observe, admin: Admin);

    pub fn merge(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    pub fn needs(&self) -> Vec<(&'static str, Need)> {
        self.0.iter().map(|(path, need, _)| (*path, *need)).collect()
    }

    pub fn into_router(self, node: &Arc<Node>) -> Router {
        let add = |router: Router<_>, (path, need, handlers): (_, _, Handlers)| {
            let guard = move |node: Shared, request: Request, next: Next| guard(node, need, request, next);
            router.route(path, handlers.route_layer(middleware::from_fn_with_state(node.clone(), guard)))
        };
        (self.0.into_iter().fold(Router::new(), add))
            .fallback(failure::no_such_route)
            .method_not_allowed_fallback(failure::wrong_method)
            .layer(middleware::from_fn_with_state(node.clone(), metrics::observe))
            .with_state(node.clone())
    }
}

async fn guard(node: Shared, need: Need, request: Request, next: Next) -> Reply {
    let (mut request, body) = request.into_parts();
    if need == Need::Open {
        node.gate.admit_anybody(&request)?;
    } else {
        // A refused body is read for a while all the same: a client that is still sending would not see the answer.
        let permit = match node.gate.admit(need, &request).await {
            Ok(permit) => permit,
            Err(refusal) => {
                drop(crate::upload::Upload::new(body));
                return Err(refusal.into());
            }
        };
        request.extensions.insert(permit);
    }
    Ok(next.run(Request::from_parts(request, body)).await)
}
