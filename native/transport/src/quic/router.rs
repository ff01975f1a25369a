//! The connections on one listening port, and the way of each datagram to its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::ids::{Route, route_of};
use super::mailbox::Mailbox;
use crate::net::runtime;
use crate::net::socket::{Datagram, Socket};

/// How long the packets of a connection that has ended draw no stateless reset. At the peer, one
/// would take the place of the close, and of the reason in it.
const DRAINING: Duration = Duration::from_secs(1);

/// The port stays bound for as long as this lives.
pub struct Router {
    pub socket: Arc<Socket>,
    /// Datagrams that came to the wrong link's socket. The port's reader waits on it.
    pub strays: Arc<Mailbox>,
    /// A connection that has just ended has no mailbox.
    routes: Mutex<HashMap<Route, Option<Arc<Mailbox>>>>,
}

/// An accepted connection's entry in its port's router, removed on drop.
pub struct Registration {
    router: Arc<Router>,
    routes: [Route; 2],
}

impl Router {
    pub fn new(socket: Arc<Socket>) -> Self {
        Self { socket, strays: Mailbox::new(), routes: Mutex::default() }
    }

    /// Enters a connection under its own route and the dialler's first choice, unless one is taken.
    pub fn register(
        self: &Arc<Self>,
        routes: [Route; 2],
        mailbox: &Arc<Mailbox>,
    ) -> Option<Registration> {
        let mut table = self.routes.lock();
        if routes.iter().any(|route| table.contains_key(route)) {
            return None;
        }
        table.extend(routes.map(|route| (route, Some(mailbox.clone()))));
        Some(Registration { router: self.clone(), routes })
    }

    /// Posts a datagram to its connection. One that has none comes back.
    pub fn forward(&self, route: Route, datagram: Datagram) -> Option<Datagram> {
        let Some(mailbox) = self.routes.lock().get(&route).cloned() else {
            return Some(datagram);
        };
        mailbox?.post(datagram);
        None
    }
}

impl Drop for Router {
    /// The reader finds the router gone, and lets go of the socket.
    fn drop(&mut self) {
        self.strays.wake();
    }
}

impl Registration {
    /// Keeps a datagram that came to this connection's socket if it is its own. Any other goes
    /// where it would have gone from the listener's.
    pub fn keep(&self, datagram: Datagram) -> Option<Datagram> {
        if self.routes.contains(&route_of(&datagram.data)?) {
            return Some(datagram);
        }
        self.router.strays.post(Datagram { data: datagram.data[..].into(), ..datagram });
        None
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let (router, routes) = (Arc::downgrade(&self.router), self.routes);
        self.router.routes.lock().extend(routes.map(|route| (route, None)));
        runtime::later(DRAINING, move || {
            if let Some(router) = router.upgrade() {
                let mut table = router.routes.lock();
                for route in &routes {
                    table.remove(route);
                }
            }
        });
    }
}
