//! Threads that spin and block at nearly every step: 3,000 messages through a channel of eight.

fn main() {
    let (sender, receiver) = std::sync::mpsc::sync_channel(8);
    for thread in 0..3 {
        let sender = sender.clone();
        std::thread::spawn(move || (0..1000).try_for_each(|number| sender.send((thread, number))));
    }
    drop(sender);
    assert_eq!(receiver.iter().count(), 3000);
}
