package bench;

import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.java.functions.KeySelector;
import org.apache.flink.api.java.typeutils.TypeExtractor;
import org.apache.flink.streaming.api.datastream.DataStream;
import org.apache.flink.streaming.api.datastream.DataStreamUtils;
import org.apache.flink.streaming.api.datastream.KeyedStream;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.util.Collector;

/**
 * A tumbling window with one state entry and one timer for a whole shard of keys. Flink's own windows have both for
 * each key, and with many keys their upkeep and their checkpoints cost more than the rest of the job.
 */
abstract class Panes<T, S, R> extends KeyedProcessFunction<Long, T, R> {
    static final int SHARDS = 128;

    private final long size;
    private final Class<S> type;
    private transient ValueState<S> state;

    Panes(long size, Class<S> type) {
        this.size = size;
        this.type = type;
    }

    /** With one subtask every key is already in place, so the operators stay chained and nothing is serialized. */
    static <T, K> KeyedStream<T, K> byKey(DataStream<T> stream, KeySelector<T, K> key, TypeInformation<K> type) {
        return stream.getParallelism() == 1 ? DataStreamUtils.reinterpretAsKeyedStream(stream, key, type) : stream.keyBy(key, type);
    }

    abstract long time(T record);

    /** Below SHARDS. By default a pane is not split. */
    int shard(T record) {
        return 0;
    }

    abstract S empty();

    abstract void add(S pane, T record);

    abstract void close(S pane, long start, long end, Collector<R> out);

    DataStream<R> over(DataStream<T> records, TypeInformation<R> result) {
        return byKey(records, this::key, TypeInformation.of(Long.class)).process(this, result);
    }

    private Long key(T record) {
        return Math.floorDiv(time(record), size) * SHARDS + shard(record);
    }

    @Override
    public void open(OpenContext context) {
        state = getRuntimeContext().getState(new ValueStateDescriptor<>("pane", TypeExtractor.getForClass(type)));
    }

    @Override
    public void processElement(T record, Context context, Collector<R> out) throws Exception {
        // The heap store copies a value on access while a checkpoint holds it, so it may be changed in place.
        S pane = state.value();
        if (pane == null) {
            long last = (Math.floorDiv(time(record), size) + 1) * size - 1;
            if (last <= context.timerService().currentWatermark()) {
                return;
            }
            pane = empty();
            state.update(pane);
            context.timerService().registerEventTimeTimer(last);
        }
        add(pane, record);
    }

    @Override
    public void onTimer(long last, OnTimerContext context, Collector<R> out) throws Exception {
        close(state.value(), last + 1 - size, last + 1, out);
        state.clear();
    }
}
