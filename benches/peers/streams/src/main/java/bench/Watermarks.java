package bench;

import bench.Message.Mark;
import bench.Message.Tally;
import java.util.function.Function;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;

/**
 * Stream time after a repartition follows the fastest task upstream, so on a backlog the DSL's windows drop the rows of
 * the slower ones, whatever the grace. These processors carry a watermark for each partition instead.
 */
final class Watermarks {
    /** Parses a partition's records, and reports each time that its watermark enters a new pane. */
    static final class Source extends ContextualProcessor<byte[], byte[], String, Message> {
        private final Function<byte[], KeyValue<String, Tally>> parse;
        private final long delay;
        private final long pane;
        private long watermark;

        /** `parse` gives a null key for a record that only moves time on. */
        Source(Function<byte[], KeyValue<String, Tally>> parse, long delay, long pane) {
            this.parse = parse;
            this.delay = delay;
            this.pane = pane;
        }

        /** Streams keeps the processor when it winds a task back to its last commit. */
        @Override
        public void init(ProcessorContext<String, Message> context) {
            super.init(context);
            watermark = Long.MIN_VALUE;
        }

        @Override
        public void process(Record<byte[], byte[]> record) {
            var parsed = parse.apply(record.value());
            if (parsed.key != null && parsed.value.time() >= watermark) {
                context().forward(new Record<>(parsed.key, parsed.value, record.timestamp()));
            }
            long reached = parsed.value.time() - delay;
            if (reached >= watermark + pane) {
                var mark = new Mark(context().taskId().partition(), watermark, reached - Math.floorMod(reached, pane));
                watermark = mark.to();
                context().forward(new Record<>("", mark, record.timestamp()));
            }
        }
    }

    /** Follows a repartition: passes on the least of the watermarks upstream, and drops what is behind it. */
    static final class Least extends ContextualProcessor<String, Message, String, Message> {
        private final String name;
        private final int sources;
        private KeyValueStore<Integer, Long> marks;
        private long watermark;

        Least(String name, int sources) {
            this.name = name;
            this.sources = sources;
        }

        @Override
        public void init(ProcessorContext<String, Message> context) {
            super.init(context);
            marks = context.getStateStore(name);
            watermark = least();
        }

        @Override
        public void process(Record<String, Message> record) {
            if (record.value() instanceof Mark mark) {
                marks.put(mark.source(), Math.max(mark.to(), markOf(mark.source())));
                long from = watermark;
                watermark = least();
                if (watermark > from) {
                    context().forward(record.withValue(new Mark(context().taskId().partition(), from, watermark)));
                }
            } else if (((Tally) record.value()).time() >= watermark) {
                context().forward(record);
            }
        }

        private long markOf(int source) {
            Long mark = marks.get(source);
            return mark == null ? Long.MIN_VALUE : mark;
        }

        private long least() {
            long least = Long.MAX_VALUE;
            for (int source = 0; source < sources; source++) {
                least = Math.min(least, markOf(source));
            }
            return least;
        }
    }
}
