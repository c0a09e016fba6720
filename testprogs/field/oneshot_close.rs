//! Against tokio 1.13.0: a oneshot channel is closed while its value is sent (RUSTSEC-2021-0124).

use tokio::sync::oneshot;

fn main() {
    let (sender, mut receiver) = oneshot::channel();
    let sending = std::thread::spawn(move || sender.send(7).is_ok()); /* mark: send */
    receiver.close();
    let received = receiver.try_recv().is_ok();
    println!("sent: {}, received: {received}", sending.join().unwrap());
}
