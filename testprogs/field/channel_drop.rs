//! Against crossbeam-channel 0.5.14: a receiver goes while the first message is sent (RUSTSEC-2025-0024).

fn main() {
    let (sender, receiver) = crossbeam_channel::unbounded();
    let send = |sender: crossbeam_channel::Sender<Box<u32>>| std::thread::spawn(move || drop(sender.send(Box::new(7))));
    let threads = [send(sender.clone()), send(sender)];
    drop(receiver);
    for thread in threads {
        thread.join().unwrap();
    }
}
