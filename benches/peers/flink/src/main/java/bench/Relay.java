package bench;

import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;

/** Passes on the calls that ended in an arrest. Source and sink are one chain, so no network buffer holds a record. */
final class Relay {
    private static final Json CALL = new Json("crime_id", "original_crime_type_name", "disposition");

    private Relay() {}

    static void define(Topics topics) {
        var arrests = topics.read(Relay::arrest, PrimitiveArrayTypeInfo.BYTE_PRIMITIVE_ARRAY_TYPE_INFO, WatermarkStrategy.noWatermarks());
        topics.writeAtOnce(arrests, "calls");
    }

    private static byte[] arrest(byte[] value) {
        String[] call = CALL.read(value);
        return "ARR".equals(call[2]) ? Json.row("crime_id", call[0], "original_crime_type_name", call[1], "disposition", call[2]) : null;
    }
}
