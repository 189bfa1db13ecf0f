package bench;

import bench.Message.Mark;
import bench.Message.Tally;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.HashMap;
import java.util.Map;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;

/**
 * Sums tallies by key, detail and window, and passes on each window's sum, timed at its start, when the watermark
 * closes it. A tally updates one pane, where the DSL's hopping windows would update every window that holds it.
 */
final class Windows extends ContextualProcessor<String, Message, String, Message> {
    private record Group(long start, String key, String detail) {
        /** The start comes first, so that the closed panes are a range. Times before 1970 do not occur. */
        Bytes encode() {
            byte[] first = key.getBytes(StandardCharsets.UTF_8), rest = detail.getBytes(StandardCharsets.UTF_8);
            var bytes = ByteBuffer.allocate(12 + first.length + rest.length);
            return Bytes.wrap(bytes.putLong(start).putInt(first.length).put(first).put(rest).array());
        }

        static Group decode(byte[] encoded) {
            var bytes = ByteBuffer.wrap(encoded);
            int split = 12 + bytes.getInt(8);
            return new Group(
                    bytes.getLong(0),
                    new String(encoded, 12, split - 12, StandardCharsets.UTF_8),
                    new String(encoded, split, encoded.length - split, StandardCharsets.UTF_8));
        }
    }

    private final String name;
    private final Shape shape;
    private KeyValueStore<Bytes, byte[]> panes;

    Windows(String name, Shape shape) {
        this.name = name;
        this.shape = shape;
    }

    @Override
    public void init(ProcessorContext<String, Message> context) {
        super.init(context);
        panes = context.getStateStore(name);
    }

    @Override
    public void process(Record<String, Message> record) {
        if (record.value() instanceof Tally tally) {
            Bytes pane = new Group(shape.paneOf(tally.time()), record.key(), tally.detail()).encode();
            byte[] before = panes.get(pane);
            var after = ByteBuffer.allocate(8 * tally.counts().length);
            for (long count : before == null ? tally.counts() : add(tally.counts().clone(), before)) {
                after.putLong(count);
            }
            panes.put(pane, after.array());
        } else {
            close((Mark) record.value(), record.timestamp());
            context().forward(record);
        }
    }

    private void close(Mark mark, long timestamp) {
        // Starting at the oldest pane still held skips the tombstones that the cache keeps until the next commit.
        long oldest = shape.paneOf(Math.max(mark.from(), 0));
        while (oldest > 0 && shape.endOf(shape.paneOf(oldest - 1)) > mark.from()) {
            oldest = shape.paneOf(oldest - 1);
        }
        if (shape.endOf(oldest) > mark.to()) {
            return;
        }
        Map<Group, long[]> sums = new HashMap<>();
        try (var closed = panes.range(new Group(oldest, "", "").encode(), new Group(mark.to() - 1, "", "").encode())) {
            closed.forEachRemaining(entry -> {
                Group pane = Group.decode(entry.key.get());
                int width = entry.value.length / 8;
                if (shape.endOf(pane.start) <= mark.to()) {
                    panes.put(entry.key, null);
                    if (shape.endOf(shape.paneOf(pane.start - 1)) <= pane.start) {
                        // Windows do not overlap, so the pane is the whole sum.
                        emit(pane, add(new long[width], entry.value), timestamp);
                        return;
                    }
                }
                long reported = Math.max(pane.start, mark.from());
                for (long start = pane.start; shape.endOf(start) > reported; start = shape.paneOf(start - 1)) {
                    if (shape.endOf(start) <= mark.to()) {
                        add(sums.computeIfAbsent(new Group(start, pane.key, pane.detail), g -> new long[width]), entry.value);
                    }
                }
            });
        }
        sums.forEach((window, counts) -> emit(window, counts, timestamp));
    }

    private void emit(Group window, long[] counts, long timestamp) {
        context().forward(new Record<>(window.key, new Tally(window.start, window.detail, counts), timestamp));
    }

    private static long[] add(long[] counts, byte[] stored) {
        var bytes = ByteBuffer.wrap(stored);
        for (int i = 0; i < counts.length; i++) {
            counts[i] += bytes.getLong();
        }
        return counts;
    }
}
